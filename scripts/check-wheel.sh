#!/usr/bin/env bash
# Installs the package outside the checkout, from a wheel and from a git URL, and runs it there.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

check() {
    venv/bin/python - "$root" <<'PYTHON'
import sys
from pathlib import Path

import numpy as np
from PIL import Image

from gpu_nlm.backends.cuda import sources

assert sources.FOLDER.is_relative_to(Path.cwd().resolve()), sources.FOLDER
for kernel in Path(sys.argv[1], "kernels").iterdir():
    assert "#include" not in sources.source(kernel.name)
Image.fromarray(np.random.default_rng(0).normal(128, 20, (64, 64)).astype("u1")).save("in.png")
PYTHON
    venv/bin/gpu-nlm denoise in.png -o out.png --overwrite --backend "$1"
    venv/bin/python -c 'import numpy, PIL.Image; assert numpy.std(PIL.Image.open("out.png")) < 7'
}

"$root/.venv/bin/python" -m build --outdir dist "$root" >build.log 2>&1 || { cat build.log; exit 1; }
"$root/.venv/bin/python" -m venv venv
venv/bin/pip install -q --no-compile dist/*.whl
check cpu
venv/bin/pip uninstall -q -y gpu-nlm
venv/bin/pip install -q --no-compile "git+file://$root"
check numpy
echo "The wheel and the git URL both install and run."

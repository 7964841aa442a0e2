#!/usr/bin/env bash
# Builds the image and denoises a folder with it, as its own user and as another.
#
#   docker/check.sh [build arguments]     with Docker; GPUS="--gpus all" checks a GPU too
#   ENGINE=buildah docker/check.sh ...    as root, where no container engine runs
set -euo pipefail
cd "$(dirname "$0")/.."
engine=${ENGINE:-docker}
data=$(mktemp -d)
trap 'rm -rf "$data"; [ -z "${container:-}" ] || buildah rm "$container" >/dev/null' EXIT
chmod 777 "$data"

# Usage: inside USER COMMAND... An empty USER is the image's own.
if [ "$engine" = buildah ]; then
    export BUILDAH_ISOLATION=chroot
    buildah build -f docker/Dockerfile -t gpu-nlm "$@" .
    container=$(buildah from --pull=false localhost/gpu-nlm)
    inside() { buildah run ${1:+--user "$1"} -v "$data:/data" "$container" -- "${@:2}"; }
else
    "$engine" build -f docker/Dockerfile -t gpu-nlm "$@" .
    # shellcheck disable=SC2086
    inside() { "$engine" run --rm ${GPUS:-} ${1:+--user "$1"} -v "$data:/data" --entrypoint "$2" gpu-nlm "${@:3}"; }
fi

[ "$(inside "" id -u)" != 0 ]
inside "" gpu-nlm doctor --require "$([ -n "${GPUS:-}" ] && echo cuda || echo cpu)"
for user in "" 4321:4321; do
    inside "$user" sh -ec '
        mkdir -p "/data/$(id -u)/in" && cd "/data/$(id -u)"
        touch "$CUPY_CACHE_DIR/$(id -u)" "$NUMBA_CACHE_DIR/$(id -u)"
        python3 -c "import numpy; numpy.save(\"in/a.npy\", numpy.random.normal(100, 20, (64, 64)))"
        gpu-nlm denoise in -o out
        python3 -c "import numpy; assert numpy.load(\"out/a.npy\").std() < 7"
        cd .. && rm -r "$(id -u)"'
done
echo "The image works."

"""Stream capture, by the rules in CUDA's programming guide. A breach spoils the capture.

- A stream that is being captured, or an event in it, may not be waited for or asked about. Nor may
  the whole device.
- It may not wait for an event from outside the capture. A stream that waits for one of its events
  joins the capture, which then cannot end, as nothing here joins it back.
- Unless the mode is relaxed, memory may not be allocated in the ordinary way.
- The legacy stream may not be used while a blocking stream is being captured.
- A copy reads the host's memory at each replay. So that counts as a breach here too.
- Memory that is allocated in stream order belongs to the graph, which must free it to run again.
"""

import ctypes

from cupy_backends.cuda.api import runtime

from . import gpus

INVALID, UNSUPPORTED, INVALIDATED, UNJOINED, ISOLATION, IMPLICIT = 1, 900, 901, 904, 905, 906

finished = {}
"""By handle."""


class Graph:
    def __init__(self, mode):
        self.is_relaxed = mode == runtime.streamCaptureModeRelaxed
        self.nodes, self.unfreed, self.error, self.launches = [], {}, 0, 0

    def breach(self, status=UNSUPPORTED):
        self.error = INVALIDATED
        raise runtime.CUDARuntimeError(status)

    def poison(self, address, size):
        self.nodes.append(lambda: ctypes.memset(address, 0xFF, size))


def under_way():
    return [stream for stream in list(gpus.streams.values()) if stream.graph]


def forbid(graph):
    if graph:
        graph.breach()


def forbid_in_any(unless_relaxed=False):
    for stream in under_way():
        if not (unless_relaxed and stream.graph.is_relaxed):
            stream.graph.breach()


def check_use_of(stream):
    for captured in under_way():
        if captured.is_blocking and not stream.ptr and stream.device == captured.device:
            captured.graph.breach(IMPLICIT)


def streamBeginCapture(handle, mode=runtime.streamCaptureModeRelaxed):
    gpus.stream_at(handle).graph = Graph(mode)


def streamEndCapture(handle):
    stream = gpus.stream_at(handle)
    graph, stream.graph = stream.graph, None
    if graph.error:
        raise runtime.CUDARuntimeError(graph.error)
    finished[id(graph)] = graph
    return id(graph)


def graphLaunch(handle, stream_handle):
    graph = finished[handle]
    if graph.unfreed and graph.launches:
        raise runtime.CUDARuntimeError(INVALID)
    graph.launches += 1
    for node in graph.nodes:
        gpus.stream_at(stream_handle).put(node)


ENTRIES = {entry.__name__: entry for entry in (streamBeginCapture, streamEndCapture, graphLaunch)}
ENTRIES |= {
    "streamIsCapturing": lambda handle: gpus.stream_at(handle).graph is not None,
    "graphInstantiate": lambda handle: handle,
    "graphDestroy": lambda handle: None,
    "graphExecDestroy": lambda handle: None,
}

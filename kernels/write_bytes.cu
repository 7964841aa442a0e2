// Writes a table that comes as the launch's own argument. A CUDA graph keeps its arguments, whereas
// an upload would read the host's memory again at each replay. One block does it all.
struct Bytes {
    int count;
    unsigned char values[3968];
};

extern "C" __global__ void write_bytes(const Bytes bytes, unsigned char* __restrict__ target) {
    for (int i = threadIdx.x; i < bytes.count; i += blockDim.x) target[i] = bytes.values[i];
}

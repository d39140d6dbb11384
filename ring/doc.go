// Package ring holds the rings through which a worker moves frames: AF_XDP
// sockets towards the kernel, and an SPSC ring towards another thread.
//
// It speaks to the kernel through golang.org/x/sys/unix, and assembles its XDP
// program with cilium/ebpf, so it needs neither cgo nor clang.
//
// To use an interface, register some memory as a [UMEM], [Attach] the program,
// and [Program.Bind] a [Socket] to each queue. A buffer is an offset into the
// UMEM and goes round one of two cycles: Fill then Receive, or Transmit, Kick
// and Complete. The package allocates no buffers; whoever owns the memory does.
//
// Every ring has one producer and one consumer, so nothing takes a lock, and
// the methods that move frames do not allocate.
package ring

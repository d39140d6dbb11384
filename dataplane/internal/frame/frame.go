// Package frame holds a worker's packet buffers.
//
// A Pool is one mapping, which AF_XDP ports register as UMEM, so a frame moves
// between any two ports of a worker without a copy. It is cut into chunks, and
// its tail into a few large buffers of several chunks for jumbo frames. A Frame
// is an offset into it. Whoever holds a Frame owns its buffer and must pass it
// on or put it back.
package frame

const (
	// ChunkSize is the size of an ordinary buffer and of a UMEM chunk.
	ChunkSize = 2048
	// Headroom is kept ahead of a new frame for pushed headers. The kernel keeps the same.
	Headroom = 256
	// ChunkPayload is the longest frame that one chunk receives.
	ChunkPayload = ChunkSize - Headroom
	// MaxLen is the longest frame that weir receives.
	MaxLen = 9216
	// MinLen is an Ethernet header.
	MinLen = 14

	largeSize = 5 * ChunkSize
)

// Frame is Len bytes at offset Off of a Pool.
type Frame struct{ Off, Len uint32 }

package lookup

// The hash works on 32-bit lanes, so that a vector hashes 16 keys at once.
// Equal hashes only put rules in one chain; a match is always verified.
const (
	hashStep   = 0x9e3779b1
	hashFinish = 0x85ebca6b
)

func mix(h, word uint32) uint32 {
	h = (h ^ word) * hashStep
	return h ^ h>>15
}

// finish never returns zero, which marks an empty slot of the index.
func finish(h uint32) uint32 {
	h *= hashFinish
	return max(h^h>>16, 1)
}

// A hash's two buckets are the top bits of its products with these.
const (
	firstChoice  = 1
	secondChoice = 0x2c1b3c6d
)

// filterBits returns the two bits that a hash sets in its word of a Bloom filter.
func filterBits(h uint32) uint32 { return 1<<(h>>27) | 1<<(h>>22&31) }

package agent

import "sync/atomic"

// assuredBytes is how much of a budget each connection may use however much
// the others hold.
const assuredBytes = 1 << 20

// allowance is how many bytes of something one connection, and all together, may hold.
type allowance struct{ each, all int }

// budget is an allowance in use.
type budget struct {
	allowance
	used atomic.Int64
}

// limit returns what one connection may hold just now.
func (b *budget) limit() int {
	if b.used.Load() >= int64(b.all) {
		return min(b.each, assuredBytes)
	}
	return b.each
}

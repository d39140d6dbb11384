package pipeline

import (
	"testing"
	"unsafe"
)

func TestColumnsStartOnCacheLines(t *testing.T) {
	for l := NewEngine(Config{}).root; l != nil; l = l.below {
		for name, start := range map[string]unsafe.Pointer{
			"values": unsafe.Pointer(&l.values), "hits": unsafe.Pointer(&l.hits), "keys": unsafe.Pointer(&l.Keys),
		} {
			if past := uintptr(start) % 64; past != 0 {
				t.Fatalf("a level's %s start %d bytes into a line", name, past)
			}
		}
	}
}

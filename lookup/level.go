package lookup

import "golang.org/x/sys/cpu"

// instructionSet names a set of kernels.
type instructionSet uint8

const (
	plainGo instructionSet = iota
	avx2
	avx512
)

// level is chosen at start-up. GODEBUG=cpu.avx512f=off or cpu.avx2=off lowers it.
var level = func() instructionSet {
	switch x := &cpu.X86; {
	case !x.HasAVX2 || !x.HasBMI1 || !x.HasBMI2:
		return plainGo
	case !x.HasAVX512F || !x.HasAVX512BW || !x.HasAVX512VL || !x.HasAVX512CD:
		return avx2
	}
	return avx512
}()

// Kernels names the instructions that lookups use on this machine: "avx512", "avx2" or "go".
func Kernels() string { return [...]string{"go", "avx2", "avx512"}[level] }

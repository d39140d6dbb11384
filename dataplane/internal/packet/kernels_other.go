//go:build !amd64

package packet

import (
	"unsafe"

	"weir/dataplane/internal/lanes"
	"weir/lookup"
)

const hasKernels, hasAVX512 = false, false

func parseSixteens(*Batch, unsafe.Pointer, uint32, uint64) (others uint64) { panic("no kernels") }

func parseEights(*Batch, unsafe.Pointer, uint32, uint64) (parsed, others uint64) { panic("no kernels") }

func setMACs(unsafe.Pointer, *lanes.Frames, unsafe.Pointer, *lookup.Column, uint64) {
	panic("no kernels")
}

func decrementIPv4s(*Batch, unsafe.Pointer, uint64) (others uint64) { panic("no kernels") }

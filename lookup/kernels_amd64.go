package lookup

import "math/bits"

// Up to so many lanes cost less in a tree one by one than in vectors.
const fewToWalk, fewToMatch = 16, 12

func below(rank *Column, top uint32) uint64 {
	switch level {
	case avx512:
		return below512(rank, top)
	case avx2:
		return below256(rank, top)
	}
	return belowGo(rank, top)
}

func scan(p *probe, keys *Keys, hits *Hits, lanes uint64) {
	switch level {
	case avx512:
		scan512(p, keys, hits, lanes)
	case avx2:
		scan256(p, keys, hits, lanes)
	default:
		scanGo(p, keys, hits, lanes)
	}
}

func sieve(p *probe, keys *Keys, hashes *Column, lanes uint64) uint64 {
	switch level {
	case avx512:
		return sieve512(p, keys, hashes, lanes)
	case avx2:
		return sieve256(p, keys, hashes, lanes)
	}
	return sieveGo(p, keys, hashes, lanes)
}

func prefetchBuckets(p *probe, hashes *Column, lanes uint64, choice uint32) {
	if level != plainGo {
		prefetchBuckets256(p, hashes, lanes, choice)
	}
}

func findChains(p *probe, hits *Hits, lanes uint64, choice uint32) uint64 {
	if level != plainGo {
		return findChains256(p, hits, lanes, choice)
	}
	return findChainsGo(p, hits, lanes, choice)
}

func walk(p *probe, keys *Keys, hits *Hits, lanes uint64) uint64 {
	switch {
	case level == plainGo:
		return walkGo(p, keys, hits, lanes)
	case !p.near || bits.OnesCount64(lanes) <= fewToWalk:
		return walk256(p, keys, hits, lanes, 0, true)
	case level == avx2:
		return walk256(p, keys, hits, lanes, descend256(p, keys, hits, lanes), false)
	}
	return walk512(p, keys, hits, lanes)
}

func match(p *probe, keys *Keys, hits *Hits, lanes uint64) (settled uint64) {
	switch {
	case level == plainGo:
		return matchGo(p, keys, hits, lanes)
	case !p.near || bits.OnesCount64(lanes) <= fewToMatch:
	case level == avx2:
		settled, lanes = matchMany256(p, keys, hits, lanes)
	default:
		settled, lanes = match512(p, keys, hits, lanes)
	}
	if lanes != 0 {
		settled |= match256(p, keys, hits, lanes)
	}
	return settled
}

func verify(p *probe, keys *Keys, hits *Hits, lanes uint64) {
	switch {
	case level == plainGo:
		verifyGo(p, keys, hits, lanes)
	case p.exact:
		verifyExact256(p, keys, hits, lanes)
	case level == avx2:
		verify256(p, keys, hits, lanes)
	default:
		verify512(p, keys, hits, lanes)
	}
}

// Each of these has its twin, and its description, in kernels.go. None may be
// given an empty set of lanes.

//go:noescape
func below512(rank *Column, top uint32) uint64

//go:noescape
func below256(rank *Column, top uint32) uint64

//go:noescape
func scan512(p *probe, keys *Keys, hits *Hits, lanes uint64)

//go:noescape
func scan256(p *probe, keys *Keys, hits *Hits, lanes uint64)

//go:noescape
func sieve512(p *probe, keys *Keys, hashes *Column, lanes uint64) uint64

//go:noescape
func sieve256(p *probe, keys *Keys, hashes *Column, lanes uint64) uint64

//go:noescape
func prefetchBuckets256(p *probe, hashes *Column, lanes uint64, choice uint32)

//go:noescape
func findChains256(p *probe, hits *Hits, lanes uint64, choice uint32) uint64

// descend256 starts a walk, and returns the few lanes that are still at nodes.
//
//go:noescape
func descend256(p *probe, keys *Keys, hits *Hits, lanes uint64) (atNodes uint64)

// walk256 starts from the root, or goes on from descend256.
//
//go:noescape
func walk256(p *probe, keys *Keys, hits *Hits, lanes, atNodes uint64, fromRoot bool) uint64

//go:noescape
func walk512(p *probe, keys *Keys, hits *Hits, lanes uint64) uint64

//go:noescape
func match256(p *probe, keys *Keys, hits *Hits, lanes uint64) (settled uint64)

// match512 and matchMany256 compare only the first leafAim rules, and return the lanes that need the others.
//
//go:noescape
func match512(p *probe, keys *Keys, hits *Hits, lanes uint64) (settled, undecided uint64)

//go:noescape
func matchMany256(p *probe, keys *Keys, hits *Hits, lanes uint64) (settled, undecided uint64)

//go:noescape
func verifyExact256(p *probe, keys *Keys, hits *Hits, lanes uint64)

//go:noescape
func verify512(p *probe, keys *Keys, hits *Hits, lanes uint64)

//go:noescape
func verify256(p *probe, keys *Keys, hits *Hits, lanes uint64)

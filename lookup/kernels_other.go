//go:build !amd64

package lookup

func below(rank *Column, top uint32) uint64 { return belowGo(rank, top) }

func scan(p *probe, keys *Keys, hits *Hits, lanes uint64) {
	scanGo(p, keys, hits, lanes)
}

func sieve(p *probe, keys *Keys, hashes *Column, lanes uint64) uint64 {
	return sieveGo(p, keys, hashes, lanes)
}

func prefetchBuckets(*probe, *Column, uint64, uint32) {}

func findChains(p *probe, hits *Hits, lanes uint64, choice uint32) uint64 {
	return findChainsGo(p, hits, lanes, choice)
}

func walk(p *probe, keys *Keys, hits *Hits, lanes uint64) uint64 {
	return walkGo(p, keys, hits, lanes)
}

func match(p *probe, keys *Keys, hits *Hits, lanes uint64) uint64 {
	return matchGo(p, keys, hits, lanes)
}

func verify(p *probe, keys *Keys, hits *Hits, lanes uint64) {
	verifyGo(p, keys, hits, lanes)
}

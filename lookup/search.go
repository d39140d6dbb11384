package lookup

import (
	"cmp"
	"math/bits"
	"slices"

	"weir/internal/giveway"
)

// search climbs, one column at a time, from the largest class's mask and from no mask.
func (p *planner) search() (best words, bestScore float64) {
	rules := countRules(p.classes)
	for _, c := range p.classes {
		c.findTop()
	}
	p.counts = make([]uint8, 8<<bits.Len(uint(rules)))
	if only := p.classes[0]; len(p.classes) == 1 {
		return only.mask, p.score(&only.mask, 0) // every other mask gives the same tuple
	}
	options := p.options()
	for _, mask := range []words{largestOf(p.classes).mask, {}} {
		p.work = (searchWork + searchWorkPerRule*rules) / 2
		score := p.score(&mask, 0)
		for improved := true; improved; {
			improved = false
			for column := range options {
				for _, option := range options[column] {
					trial := mask
					if trial[column] = option; trial == mask || p.work < 0 {
						continue
					}
					if s := p.score(&trial, score); s > score {
						mask, score, improved = trial, s, true
					}
				}
			}
		}
		if score > bestScore {
			best, bestScore = mask, score
		}
	}
	return best, bestScore
}

// options returns the masks worth trying in each column: those that most rules use.
func (p *planner) options() (options [Columns][]uint32) {
	const most = 24
	var used columnSet
	for _, c := range p.classes {
		used |= c.columns
	}
	for column := range used.all() {
		weight := map[uint32]int{}
		var masks []uint32
		for _, c := range p.classes {
			m := c.mask[column]
			if weight[m] == 0 {
				masks = append(masks, m)
			}
			weight[m] += c.len()
		}
		slices.SortStableFunc(masks, func(a, b uint32) int { return cmp.Compare(weight[b], weight[a]) })
		if len(masks) > 1 {
			masks = append(masks[:min(len(masks), most)], 0)
		}
		options[column] = masks
	}
	return options
}

// score returns how many rules a tuple hashed on mask would hold for each unit
// of its cost, or 0 if that cannot exceed toBeat.
func (p *planner) score(wanted *words, toBeat float64) float64 {
	giveway.Now()
	var storage [64]*class
	classes := p.covered(storage[:0], wanted)
	rules := countRules(classes)
	if p.work -= len(p.classes); float64(rules) <= toBeat*probeCost {
		return 0
	}
	p.work -= rules + len(p.samples)
	mask, top := classes[0].mask, uint32(0)
	for _, c := range classes {
		top = max(top, c.top)
		for column := range classes[0].columns.all() {
			mask[column] &= c.mask[column]
		}
	}
	columns := columnsOf(&mask)
	placed := p.fillChains(classes, &mask, columns)

	wasted, slots := 0.0, uint32(len(p.counts)-1)
	for i := range p.samples {
		s, h := &p.samples[i], uint32(0)
		for column := range columns.all() {
			h = mix(h, s.key[column]&mask[column])
		}
		switch n := float64(p.counts[finish(h)&slots]); {
		case n == 0, s.best >= top:
		case s.best < s.rank && covers(&mask, columns, s.class):
			wasted += max(1-chainLimit/n, 0)
		default:
			wasted++
		}
	}
	return placed / (probeCost + verifyCost*wasted/float64(len(p.samples)))
}

// fillChains counts the rules for each hash and returns the worth of those that fit.
func (p *planner) fillChains(classes []*class, mask *words, columns columnSet) float64 {
	counts, slots := p.counts, uint32(len(p.counts)-1)
	clear(counts)
	placed, ahead := 0, 0
	var storage [Columns]term
	for _, c := range classes {
		terms := storage[:0]
		for column := range columns.all() {
			terms = append(terms, term{offset: uint32(c.columns.indexOf(column)), mask: mask[column]})
		}
		for row := c.rows; len(row) > 0; row = row[c.stride:] {
			h := uint32(0)
			for _, t := range terms {
				h = mix(h, row[t.offset]&t.mask)
			}
			count := &counts[finish(h)&slots]
			if *count < chainLimit {
				placed++
				ahead += int(*count)
			}
			*count = min(*count, 254) + 1
		}
	}
	return float64(placed) - crowding*float64(ahead)/chainLimit
}

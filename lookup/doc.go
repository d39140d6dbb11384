// Package lookup finds the highest-priority rule for each key of a batch. It
// knows nothing of OpenFlow: a key is 32 columns of 32 bits, and a rule is a
// value and a mask over them. A WideTable does the same for wider keys.
//
// A Table keeps each rule in one of four places, and plan.go and forest.go choose which:
//
//   - An exact table holds rules of one mask. A bucketed cuckoo index leads from
//     the hash of the masked key to the rule.
//   - A wildcard tuple holds rules of many masks, hashed on bits that they all
//     match. The same index leads to a chain of up to 16 candidates, which one
//     vector compare per column verifies.
//   - A tree holds rules of many masks, where tuples would be many. Fields of the
//     key lead down to one leaf, and a rule is in each leaf that it overlaps.
//   - The list holds the few rules not worth a probe. Each is compared with the
//     whole batch at once.
//
// A lookup visits these in order of their best priority, stage by stage over
// the batch, and drops each key as soon as nothing later can beat its hit.
//
// One goroutine changes a Table and its Arena. Any number may use a View, with
// no lock: what a View can reach is never written again, because a change copies
// the chain and the index page, or the leaves and the nodes, that it touches. The
// exception is a tuple's Bloom filter, which only gains bits, and so costs an old
// View at most a wasted probe.
package lookup

// Package conntrack tracks connections and translates their addresses, for all
// workers at once.
//
// # What is shared
//
// A Table is an array of entries and an index of hash chains, both outside the
// Go heap. A connection owns two tuples, one for each direction. The hash is the
// same both ways, so an untranslated entry is in one chain, and a translated one
// in two. A chain's head is one word: its first link, and a Bloom filter of its
// members, which spares most misses a look at any entry.
//
// # Who writes, and who reads
//
// Each worker has a Tracker, and all read everything without a lock.
//
//   - An entry's tuples are written before it is linked, and never again.
//   - A worker links an entry by one compare-and-swap on the head, having seen
//     that nobody in the chain owns its tuples. A translation reserves its reply
//     tuple first, and is a connection once its original tuple is linked too. So
//     of two first packets one wins, and the other takes the winner's entry.
//   - Workers change an entry's state, mark, label and expiry by compare-and-swap,
//     and only when they differ. Anybody may end a connection, by swapping its
//     expiry for a mark that no refresh replaces.
//   - Only the keeper unlinks entries, hands out their slots again, and grows the
//     index. It is a goroutine that waits for workers, which never wait for it. It
//     reuses nothing until every Track call that could have seen it has returned.
//     Each entry has two sets of links, so a larger index is built beside the one
//     in use, and takes over chain by chain.
//   - Listing, flushing and saving exclude the keeper with a mutex.
//
// A Tracker answers in two ways. TrackPlain takes the usual packets in columns, and
// writes to an entry only what differs. Track takes all the others, one by one.
//
// # What a race may cost
//
//   - The loser of two first packets may have kept the winner from the port that
//     it would have liked. Near a limit it may be refused.
//   - A TCP segment that is judged while its twin is being judged on another worker
//     may be called invalid. A segment is forwarded only after its effect is stored,
//     so its answer always meets that effect.
//   - A label is two words. A packet may see one of them from before a commit that
//     races with it, and the other from after.
//   - A packet that races with the end of its connection may still pass as part of it.
//
// Nothing evicts a connection that has been answered. A full table refuses new
// ones, and the keeper then ends TCP handshakes that have stalled.
package conntrack

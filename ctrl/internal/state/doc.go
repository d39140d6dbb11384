// Package state keeps a switch's rules, groups, meters, settings and ports in a
// directory. docs/reference/state.md has the format.
//
// The file is a log of records, each of which sets or deletes one key; the last
// for a key counts. Its header says how much of it has been acknowledged, so a
// fault before that point is damage and one after it is a torn tail.
//
// Disk space is reserved before a transaction is accepted: for its records, for
// deleting every key, and for a second file that can take a compacted copy. So
// a full disk refuses only what adds to it. The copy is made a step at a time
// from the caller's own memory, while new records go to both files.
//
// One goroutine owns a Log.
package state

package typed

import (
	"fmt"
	"iter"
	"strings"

	"github.com/agnivade/levenshtein"
)

// longestWord bounds the work of a comparison.
const longestWord = 80

// Suggest returns a hint that names the choice closest to word, or otherwise
// if none is close.
func Suggest(word, otherwise string, choices ...iter.Seq[string]) string {
	if len(word) > longestWord {
		return otherwise
	}
	best, least := "", min(3, (len(word)+2)/3)
	for _, names := range choices {
		for name := range names {
			distance := levenshtein.ComputeDistance(strings.ToLower(word), strings.ToLower(name))
			if distance < least || distance == least && (best == "" || closer(word, name, best)) {
				best, least = name, distance
			}
		}
	}
	if best == "" {
		return otherwise
	}
	return fmt.Sprintf("did you mean %q?", best)
}

// closer breaks a tie between two names at one edit distance from word in
// favour of the one with more of its letters, as after swapping two.
func closer(word, a, b string) bool {
	shared := func(name string) (n int) {
		for _, letter := range word {
			if strings.ContainsRune(name, letter) {
				n++
			}
		}
		return n
	}
	return shared(a) > shared(b) || shared(a) == shared(b) && a < b
}

// Package advice carries the doubts about a file that loads from its compiler to
// the commands, without adding to the compiler's API.
package advice

// Notes is embedded, under an unexported name, in what a compiler returns.
type Notes struct {
	emptyRouteFiles []string
}

// Bearer is what embeds Notes.
type Bearer interface{ own() *Notes }

func (n *Notes) own() *Notes { return n }

// NoteEmptyRouteFile records a route file that has no routes.
func NoteEmptyRouteFile(b Bearer, path string) {
	b.own().emptyRouteFiles = append(b.own().emptyRouteFiles, path)
}

// EmptyRouteFiles returns the paths that NoteEmptyRouteFile has recorded.
func EmptyRouteFiles(b Bearer) []string { return b.own().emptyRouteFiles }

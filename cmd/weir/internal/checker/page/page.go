// Package page draws a report as one HTML page that loads nothing else.
//
// Every path is drawn here, hidden; the page's script only chooses which to show.
// Users' text reaches the page through html/template alone.
package page

import (
	"bytes"
	"crypto/sha256"
	_ "embed" // for the template and its script
	"encoding/base64"
	"html/template"

	"weir/ctrl/analyze"
)

var (
	//go:embed page.html
	source string
	//go:embed page.js
	script string

	layout = template.Must(template.New("page").Parse(source))
)

type section struct {
	analyze.Tally
	Entries []entry
}

func (s section) Unlisted() int { return s.Count - s.Listed }

type entry struct {
	*analyze.Finding
	ID    int
	Trail trail
}

// Render returns the page.
func Render(title, headline string, network analyze.Network, report *analyze.Report) ([]byte, error) {
	drawing := draw(network)
	var sections []section
	id := 0
	for _, t := range report.Summary {
		s := section{Tally: t}
		for range t.Listed {
			f := &report.Findings[id]
			id++
			s.Entries = append(s.Entries, entry{f, id, drawing.trail(f)})
		}
		sections = append(sections, s)
	}
	sum := sha256.Sum256([]byte(script))
	var page bytes.Buffer
	err := layout.Execute(&page, map[string]any{
		"Title": title, "Headline": headline, "Drawing": drawing, "Sections": sections,
		"Script": template.JS(script), "ScriptHash": base64.StdEncoding.EncodeToString(sum[:]),
	})
	return page.Bytes(), err
}

package doctest

import (
	"fmt"
	"io/fs"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/fstest"
)

var (
	link        = regexp.MustCompile(`\]\(([^)\s]+)[^)]*\)|^\[[^\]]+\]: +(\S+)|\b(?:src|href)="([^"]+)"`)
	linkTarget  = regexp.MustCompile(`\]\([^)]*\)`)
	heading     = regexp.MustCompile(`^#+ +(.*)`)
	punctuation = regexp.MustCompile(`[^\pL\pN _-]`)
)

// anchors returns those that GitHub gives a page's headings.
func (p page) anchors() (anchors []string) {
	seen := map[string]int{}
	for _, line := range p.prose {
		if found := heading.FindStringSubmatch(line); found != nil {
			words := punctuation.ReplaceAllString(linkTarget.ReplaceAllString(found[1], ""), "")
			anchor := strings.ReplaceAll(strings.ToLower(words), " ", "-")
			if seen[anchor]++; seen[anchor] > 1 {
				anchor = fmt.Sprint(anchor, "-", seen[anchor]-1)
			}
			anchors = append(anchors, anchor)
		}
	}
	return anchors
}

// brokenLinks returns the relative links of the pages at the top and under docs that lead nowhere.
func brokenLinks(t *testing.T, tree fs.FS) (broken []string) {
	read := func(name string) page {
		text, err := fs.ReadFile(tree, name)
		must(t, err)
		return parsePage(name, string(text))
	}
	resolves := func(from, target string) bool {
		file, anchor, anchored := strings.Cut(target, "#")
		if file != "" {
			from = path.Join(path.Dir(from), file)
		}
		_, err := fs.Stat(tree, from)
		return err == nil && (!anchored || path.Ext(from) == ".md" && slices.Contains(read(from).anchors(), anchor))
	}
	names, err := fs.Glob(tree, "*.md")
	must(t, err)
	must(t, fs.WalkDir(tree, "docs", func(name string, _ fs.DirEntry, err error) error {
		if path.Ext(name) == ".md" {
			names = append(names, name)
		}
		return err
	}))
	for _, name := range names {
		for i, line := range read(name).prose {
			for _, found := range link.FindAllStringSubmatch(codeSpan.ReplaceAllString(line, "code"), -1) {
				if target := strings.Join(found[1:], ""); !strings.Contains(target, ":") && !resolves(name, target) {
					broken = append(broken, fmt.Sprintf("%s:%d: %s", name, i+1, target))
				}
			}
		}
	}
	return broken
}

func TestLinksResolve(t *testing.T) {
	for _, place := range brokenLinks(t, os.DirFS(root)) {
		t.Error(place, "leads nowhere")
	}
}

func TestBrokenLinksAreFound(t *testing.T) {
	got := brokenLinks(t, fstest.MapFS{
		"README.md": {Data: []byte("# Top\n[a](docs/a.md#the-ct-action) [b](docs/a.md#twice-1) [c](#top) [d](https://example.com) `[e](code)`\n" +
			"[f](docs/b.md) [`g`](docs/a.md#comment) ![h](plot.svg)")},
		"docs/a.md": {Data: []byte("## The `ct` action\n## Twice\n## Twice\n```\n# comment\n```\n[i](../README.md) [j](README.md) [k](#top)")},
	})
	want := []string{"README.md:3: docs/b.md", "README.md:3: docs/a.md#comment", "README.md:3: plot.svg", "docs/a.md:7: README.md", "docs/a.md:7: #top"}
	if !slices.Equal(got, want) {
		t.Errorf("found %q, not %q", got, want)
	}
}

package doctest

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"weir/ring/netlab/labtest"
)

const root = "../.."

var must = labtest.Must

// page is a Markdown file.
type page struct {
	name   string   // its path from the root
	prose  []string // each line, left empty if it is in a block
	blocks []block
}

// block is fenced code.
type block struct {
	language string
	line     int // of the first of lines, from 1
	lines    []string
}

// step is a command, and what the page says that it prints.
type step struct {
	place   string
	command string
	shown   []string
}

func readPage(t *testing.T, name string) page {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(root, name))
	must(t, err)
	return parsePage(name, string(text))
}

func parsePage(name, text string) page {
	p, fenced := page{name: name}, false
	for i, line := range strings.Split(text, "\n") {
		p.prose = append(p.prose, "")
		switch language, fence := strings.CutPrefix(strings.TrimSpace(line), "```"); {
		case fence:
			if fenced = !fenced; fenced {
				p.blocks = append(p.blocks, block{language: language, line: i + 2})
			}
		case fenced:
			last := &p.blocks[len(p.blocks)-1]
			last.lines = append(last.lines, line)
		default:
			p.prose[i] = line
		}
	}
	return p
}

// steps returns those of the console blocks.
func (p page) steps(t *testing.T) (steps []step) {
	t.Helper()
	for _, b := range p.blocks {
		for i := 0; b.language == "console" && i < len(b.lines); i++ {
			place := fmt.Sprintf("%s:%d", p.name, b.line+i)
			switch {
			case strings.HasPrefix(b.lines[i], "$ "):
				length := commandLength(b.lines[i:])
				if length == 0 {
					t.Fatalf("%s: the command does not end", place)
				}
				steps = append(steps, step{place: place, command: strings.Join(b.lines[i:i+length], "\n")[len("$ "):]})
				i += length - 1
			case i == 0:
				t.Fatalf("%s: a console block must start with a command", place)
			default:
				last := &steps[len(steps)-1]
				last.shown = append(last.shown, b.lines[i])
			}
		}
	}
	return steps
}

var hereDocument = regexp.MustCompile(`<<'?(\w+)`)

// commandLength returns how many lines the first command takes, or 0 if it does not end.
func commandLength(lines []string) int {
	if found := hereDocument.FindStringSubmatch(lines[0]); found != nil {
		return 1 + slices.Index(lines, found[1])
	}
	return 1 + slices.IndexFunc(lines, func(line string) bool {
		if strings.HasSuffix(lines[0], "; do") {
			return strings.HasPrefix(line, "done")
		}
		return !strings.HasSuffix(line, `\`)
	})
}

var codeSpan = regexp.MustCompile("`[^`]+`")

// unrun returns the lines of the sh blocks, and the code within the text.
func (p page) unrun() (commands []string) {
	for _, b := range p.blocks {
		if b.language == "sh" {
			commands = append(commands, strings.Split(strings.ReplaceAll(strings.Join(b.lines, "\n"), "\\\n", ""), "\n")...)
		}
	}
	for _, line := range p.prose {
		for _, span := range codeSpan.FindAllString(line, -1) {
			commands = append(commands, strings.Trim(span, "`"))
		}
	}
	return commands
}

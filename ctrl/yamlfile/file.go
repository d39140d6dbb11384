// Package yamlfile reads weir's YAML files strictly, and as people save them.
//
// A file becomes a tree of Nodes, which a reader walks by asking for what it
// expects. The first fault, whether a wrong kind of value, an unknown key or
// one that the reader raises with Failf, is kept with its file, line and key.
// Accessors return zero values for what is wrong, so a reader checks Err once,
// at the end. A tree is for one goroutine.
//
// The package is exported only for weir's own use, and is not meant for other
// programs.
package yamlfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"go.yaml.in/yaml/v3"

	"weir/ctrl/internal/typed"
)

const (
	maxValues = 6_000_000 // in one file, counting an alias as all that it stands for
	maxDepth  = 64
)

type file struct {
	name string
	err  error
	runs map[*yaml.Node]*run // by their placeholders
}

// Read parses a file of at most limit bytes. An empty one gives an unset Node.
func Read(path string, limit int) (Node, error) {
	f, err := os.Open(path)
	if err != nil {
		return Node{}, err
	}
	defer f.Close()
	return readFrom(path, f, limit)
}

// Parse is Read for a file that is in memory.
func Parse(path string, text []byte, limit int) (Node, error) {
	return readFrom(path, bytes.NewReader(text), limit)
}

// readFrom is Read for any source, which errors call by name.
func readFrom(name string, r io.Reader, limit int) (Node, error) {
	limited := &io.LimitedReader{R: r, N: int64(limit) + 1}
	text, err := io.ReadAll(typed.Decoded(limited))
	switch {
	case limited.N == 0:
		return Node{}, fmt.Errorf("%s: the file is over the limit of %d bytes", name, limit)
	case err != nil:
		return Node{}, fmt.Errorf("%s: %w", name, err)
	}
	legacy := !utf8.Valid(text)
	if text, err = tidy(text); err != nil {
		return Node{}, fmt.Errorf("%s:%w", name, err)
	}
	f := &file{name: name}
	root, err := f.parseWithRuns(text)
	if err == nil && legacy {
		err = checkEncoding(root)
	}
	if err != nil {
		return Node{}, fmt.Errorf("%s:%w", name, err)
	}
	return Node{file: f, line: 1}.child("", root), nil
}

const saveAsUnicode = "save the file with the UTF-8 or UTF-16 encoding"

// checkEncoding refuses a value in which tidy replaced a byte: the "#" before it started no comment.
func checkEncoding(n *yaml.Node) error {
	if strings.ContainsRune(n.Value, utf8.RuneError) {
		return fmt.Errorf("%d: %.60q is not UTF-8; %s", n.Line, n.Value, saveAsUnicode)
	}
	for _, child := range n.Content {
		if err := checkEncoding(child); err != nil {
			return err
		}
	}
	return nil
}

// tidy returns text with plain line ends, spaces and quotes. A comment may be in
// any code page. Its errors, like parse's, start with a line number.
func tidy(text []byte) ([]byte, error) {
	if bytes.IndexByte(text, '\r') >= 0 {
		text = bytes.ReplaceAll(bytes.ReplaceAll(text, []byte("\r\n"), []byte("\n")), []byte("\r"), []byte("\n"))
	}
	unusual, afterHash := false, false
	for i, line := 0, 1; i < len(text); {
		r, size := utf8.DecodeRune(text[i:])
		switch {
		case r == '\n':
			line, afterHash = line+1, false
		case r == '#':
			afterHash = true
		case r == utf8.RuneError && size == 1 && !afterHash:
			return nil, fmt.Errorf("%d: byte %#x is not UTF-8; %s", line, text[i], saveAsUnicode)
		case r >= utf8.RuneSelf || r == 0x1a:
			unusual = true
		case r < ' ' && r != '\t' || r == 0x7f:
			return nil, fmt.Errorf("%d: the line has the control character %#02x, so this is not a text file", line, r)
		}
		i += size
	}
	if unusual {
		text = []byte(typed.Typography.Replace(strings.ToValidUTF8(string(text), string(utf8.RuneError))))
	}
	if bytes.IndexByte(text, '\t') >= 0 {
		text = idleTabs.ReplaceAll(text, []byte("$1"))
	}
	return text, nil
}

var (
	idleTabs   = regexp.MustCompile(`(?m)^[ \t]+(#|$)`) // on lines that say nothing
	tabIndent  = regexp.MustCompile(`(?m)^ *\t`)
	syntaxText = regexp.MustCompile(`(?s)^yaml: (?:line (\d+): )?(.*)`)
	aliasText  = regexp.MustCompile(`^unknown anchor '(.*)' referenced`)
)

// parseWithRuns is parse, but quicker for long lists.
func (f *file) parseWithRuns(text []byte) (*yaml.Node, error) {
	if rest, runs := cutRuns(string(text)); runs != nil && !bytes.Contains(text, []byte(runTag)) {
		if root, err := f.parse(rest); err == nil {
			f.runs = map[*yaml.Node]*run{}
			findRuns(root, runs, f.runs)
			if budget := maxValues; len(f.runs) == len(runs) && f.fits(root, &budget, maxDepth) {
				return root, nil
			}
		}
	}
	f.runs = nil
	return f.parse(text)
}

func (f *file) parse(text []byte) (*yaml.Node, error) {
	tooMany := fmt.Errorf("1: the file is over the limit of %d values and %d levels, aliases included", maxValues, maxDepth)
	if bytes.Count(text, []byte(","))+bytes.Count(text, []byte("- ")) > maxValues {
		return nil, tooMany // before the library builds them all
	}
	root := &yaml.Node{Kind: yaml.ScalarNode, Tag: "!!null", Line: 1}
	for decoder := yaml.NewDecoder(bytes.NewReader(text)); ; {
		var document yaml.Node
		switch err := decoder.Decode(&document); {
		case errors.Is(err, io.EOF):
			if budget := maxValues; !f.fits(root, &budget, maxDepth) {
				return nil, tooMany
			}
			return root, nil
		case err != nil:
			return nil, syntaxError(text, err)
		case len(document.Content) == 0 || isNull(document.Content[0]):
		case !isNull(root):
			return nil, fmt.Errorf("%d: a second YAML document starts here; a file holds one", document.Line)
		default:
			root = document.Content[0]
		}
	}
}

// fits reports whether n, with its aliases expanded, stays within the limits.
func (f *file) fits(n *yaml.Node, budget *int, depth int) bool {
	if n.Tag == runTag && f.runs[n] != nil {
		*budget -= f.runs[n].values - 1
	}
	if *budget--; *budget < 0 || depth == 0 {
		return false
	}
	if n.Alias != nil {
		return f.fits(n.Alias, budget, depth-1)
	}
	return !slices.ContainsFunc(n.Content, func(c *yaml.Node) bool { return !f.fits(c, budget, depth-1) })
}

func syntaxError(text []byte, err error) error {
	lineAt := func(offset int) int { return 1 + bytes.Count(text[:max(offset, 0)], []byte("\n")) }
	if at := tabIndent.FindIndex(text); at != nil {
		return fmt.Errorf("%d: the line is indented with a tab; YAML needs spaces", lineAt(at[0]))
	}
	if at := bytes.Index(text, []byte("```")); at >= 0 {
		return fmt.Errorf("%d: the line has a Markdown fence (```); remove it", lineAt(at))
	}
	parts := syntaxText.FindStringSubmatch(err.Error())
	if parts == nil {
		return fmt.Errorf("1: %w", err)
	}
	line, _ := strconv.Atoi(parts[1])
	problem := parts[2]
	switch alias := aliasText.FindStringSubmatch(problem); {
	case alias != nil:
		line = lineAt(bytes.Index(text, []byte("*"+alias[1])))
	case strings.HasPrefix(problem, "did not find expected ',' or"):
		line++ // the library counts these from 0
		problem += `; close the bracket, and quote any value that ends in ":"`
	case problem == "did not find expected key" || problem == "did not find expected '-' indicator":
		line++
		problem += "; check the indentation from this line on"
	case strings.HasPrefix(problem, "mapping values are not allowed"):
		problem += `; check the indentation, and quote any value that ends in ":"`
	}
	return fmt.Errorf("%d: not valid YAML: %s", max(line, 1), problem)
}

// Package config sets a command's flags from a YAML file.
//
// The keys are the flags' names and the values go through the flags' own
// parsers, so the file and the command line cannot drift apart.
package config

import (
	"cmp"
	"errors"
	"os"
	"slices"
	"strings"

	"github.com/spf13/pflag"

	"weir/ctrl/yamlfile"
)

// Flag names the flag that gives the file.
const Flag = "config"

const maxBytes = 1 << 20

// Origins has the place in the file of each flag that it set.
type Origins map[string]yamlfile.Node

// Apply gives each flag that is not yet set the value that the file has for it.
// The Origins of an empty file are nil.
func Apply(path string, flags *pflag.FlagSet) (Origins, error) {
	root, err := yamlfile.Read(path, maxBytes)
	if err != nil {
		return nil, err
	}
	if !root.IsSet() {
		return nil, nil
	}
	var keys []string
	flags.VisitAll(func(f *pflag.Flag) {
		if f.Name != Flag && f.Name != "help" {
			keys = append(keys, f.Name)
		}
	})
	get, origins := root.Fields(keys...), Origins{}
	for _, key := range keys {
		node, flag := get(key), flags.Lookup(key)
		if !node.IsSet() || flag.Changed {
			continue
		}
		origins[key] = node
		for _, text := range arguments(node, flag) {
			if err := flags.Set(key, text); err != nil {
				refuse(node, flag, text, err)
			}
		}
	}
	return origins, root.Err()
}

// Locate adds the file and line to an error that starts with a flag that the file set.
func (o Origins) Locate(err error) error {
	if err == nil {
		return nil
	}
	first, rest, _ := strings.Cut(err.Error(), " ")
	name, isFlag := strings.CutPrefix(strings.TrimSuffix(first, ":"), "--")
	if node, found := o[name]; isFlag && found {
		return node.Errorf("%s", rest)
	}
	return err
}

// arguments returns what the command line would give the flag, once for each use.
func arguments(node yamlfile.Node, flag *pflag.Flag) []string {
	placeholder, _ := pflag.UnquoteUsage(flag)
	_, repeatable := flag.Value.(pflag.SliceValue)
	switch {
	case flag.Value.Type() == "bool" && node.Bool():
		return []string{"true"}
	case flag.Value.Type() == "bool":
		return []string{"false"}
	case !repeatable && placeholder != "LIST":
		return []string{argument(node, placeholder)}
	}
	var texts []string
	for _, item := range node.List() {
		if !item.IsSet() {
			item.Failf(`the item is empty; for the word null write "null", in quotes`)
		}
		texts = append(texts, argument(item, placeholder))
	}
	if repeatable {
		return texts
	}
	return []string{strings.Join(texts, ",")}
}

// argument takes a path from the file's folder. The flag's usage says what is one.
func argument(node yamlfile.Node, placeholder string) string {
	text := node.Text()
	if text != "" && (placeholder == "FILE" || placeholder == "DIR") {
		return node.Path()
	}
	if slices.Contains(strings.Split(placeholder, "|"), "FILE") { // or else a name
		if info, err := os.Stat(node.Path()); err == nil && !info.IsDir() {
			return node.Path()
		}
	}
	return text
}

// refuse rewords what the standard parsers say. Other flags word their own errors.
func refuse(node yamlfile.Node, flag *pflag.Flag, text string, err error) {
	switch kind := flag.Value.Type(); {
	case kind == "duration":
		node.Failf("%.80q is not a valid duration, such as 5s", text)
	case strings.Contains(kind, "int"):
		node.Failf("%.80q is not a valid whole number", text)
	default:
		node.Failf("%.200v", cmp.Or(errors.Unwrap(err), err))
	}
}

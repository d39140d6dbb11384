package main

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/pflag"

	"weir/cmd/weir/internal/config"
	"weir/ring/netlab/labtest"
)

// configured returns the flags of weir run after a command line and a file.
func configured(t *testing.T, path string, args ...string) *pflag.FlagSet {
	t.Helper()
	flags := runCommand().Flags()
	labtest.Must(t, flags.Parse(args))
	_, err := config.Apply(path, flags)
	labtest.Must(t, err)
	return flags
}

func TestEveryFlagIsAKey(t *testing.T) {
	runCommand().Flags().VisitAll(func(f *pflag.Flag) {
		if f.Name == config.Flag {
			return
		}
		placeholder, _ := pflag.UnquoteUsage(f)
		samples := append([]string{"/x", "7s", "7", "true"}, strings.FieldsFunc(f.Usage, func(r rune) bool { return r < 'a' })...)
		accepted := slices.IndexFunc(samples, func(s string) bool { return f.Value.Set(s) == nil })
		if accepted < 0 {
			t.Fatalf("no sample of a %s for --%s", placeholder, f.Name)
		}
		value := samples[accepted]
		got := configured(t, labtest.File(t, fmt.Appendf(nil, "%s: %s", f.Name, value))).Lookup(f.Name)
		want := configured(t, os.DevNull, "--"+f.Name+"="+value).Lookup(f.Name)
		if got.Value.String() != want.Value.String() || !got.Changed {
			t.Errorf("%s is %v from a file and %v as a flag", f.Name, got.Value, want.Value)
		}
	})
}

func TestConfigValues(t *testing.T) {
	path := labtest.File(t, []byte("\ufeffPort: [a, b]\r\nlisten:\r\n- x\r\n- y\r\nLOG_LEVEL: debug\r\nspin: Yes\r\ncpus: [2, 4-7]\r\ndpid: 010\r\nflows: r.flows\r\nmetrics:\r\n"))
	flags := configured(t, path, "--port", "c", "--log-level", "info")
	for name, want := range map[string]string{
		"port": "[c]", "log-level": "info", "listen": "[x,y]", "spin": "true", "cpus": "2,4-7", "dpid": "010", "metrics": "",
		"flows": filepath.Join(filepath.Dir(path), "r.flows"),
	} {
		if got := flags.Lookup(name).Value.String(); got != want {
			t.Errorf("%s is %q, want %q", name, got, want)
		}
	}
}

func TestSampleConfigHasOnlyRealKeys(t *testing.T) {
	text, err := os.ReadFile("../../packaging/weir.yaml")
	labtest.Must(t, err)
	text = regexp.MustCompile(`(?m)# (- |[a-z-]+: )`).ReplaceAll(text, []byte("$1"))
	if flags := configured(t, labtest.File(t, text)); !flags.Changed("port") || !flags.Changed("state") {
		t.Errorf("nothing was uncommented in\n%s", text)
	}
}

func TestConfigFaultsNameTheLine(t *testing.T) {
	for text, want := range map[string]string{
		"prot: a":                        `:2: unknown key "prot"`,
		"config: other.yaml":             `:2: unknown key "config"`,
		"port: b":                        ":2: port: the key is already on line 1",
		"listen: [null]":                 `:2: listen: the item is empty; for the word null write "null"`,
		"spin: perhaps":                  `:2: spin: "perhaps" is unknown`,
		"flows: [a, b]":                  ":2: flows: expected a single value",
		"flows: absent":                  ":2: flows: open ",
		"inactivity-probe: 5":            `:2: inactivity-probe: "5" is not a valid duration`,
		"packet-in-rate: many":           `:2: packet-in-rate: "many" is not a valid whole number`,
		"check: maybe":                   `:2: check: "maybe" is not off, warn or reject`,
		"cpus: last":                     `:2: cpus: "last" is not a CPU`,
		"log-level: loud":                `:2: log-level: "loud" is not debug`,
		"log-format: xml":                `:2: log-format: "xml" is neither`,
		"pprof: 6060":                    `:2: pprof: "6060": give HOST:PORT`,
		"#" + strings.Repeat("x", 1<<20): ": the file is over the limit",
	} {
		path, cmd := labtest.File(t, []byte("port: pcap:in=absent\n"+text)), rootCommand()
		cmd.SetArgs([]string{"run", "--config", path})
		cmd.SetErr(io.Discard)
		if err := cmd.Execute(); err == nil || !strings.HasPrefix(err.Error(), path+want) {
			t.Errorf("%.40q: %v, want %q", text, err, want)
		}
	}
}

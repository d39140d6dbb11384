package main

import (
	"regexp"
	"strings"
	"testing"

	"weir/dataplane/port"
)

func TestTheHelpNamesEveryKindOfPort(t *testing.T) {
	_, err := port.ParseSpec("") // which lists them
	schemes := regexp.MustCompile(`, (\w+:)`).FindAllStringSubmatch(err.Error(), -1)
	if len(schemes) == 0 {
		t.Fatalf("no kind is in %q", err)
	}
	for _, scheme := range schemes {
		if !strings.Contains(runCommand().Flags().Lookup("port").Usage, scheme[1]) {
			t.Errorf("the help of --port lacks %s", scheme[1])
		}
	}
}

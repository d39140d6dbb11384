package metrics_test

import (
	"context"
	"fmt"
	"log"
	"net/http/httptest"
	"strings"

	"weir/ctrl"
	"weir/ctrl/flowtext"
	"weir/ctrl/metrics"
	"weir/dataplane"
	"weir/dataplane/port"
)

// A program would give the handler to http.Serve.
func ExampleHandler() {
	d, err := dataplane.New(dataplane.Config{Ports: []port.Spec{{Kind: port.Null}, {Kind: port.Null}}})
	if err != nil {
		log.Fatal(err)
	}
	defer d.Close()
	sw := ctrl.New(d, ctrl.Options{})
	defer sw.Close()
	if err := sw.ApplySeq(flowtext.NewReader(strings.NewReader("in_port=1,actions=2\nin_port=2,actions=1"), "rules").Changes()); err != nil {
		log.Fatal(err)
	}

	scrape := httptest.NewRecorder()
	metrics.Handler(sw, nil).ServeHTTP(scrape, httptest.NewRequestWithContext(context.Background(), "GET", "/metrics", nil))
	for line := range strings.Lines(scrape.Body.String()) {
		if strings.HasPrefix(line, "weir_table_rules") {
			fmt.Print(line)
		}
	}
	// Output: weir_table_rules{table="0"} 2
}

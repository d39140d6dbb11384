package services_test

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"weir/ctrl/services"
	"weir/dataplane/flow"
)

func expectRefusal(t *testing.T, path, want string) {
	t.Helper()
	if _, err := services.Compile(path, nil, nil); err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got %v, want %q", err, want)
	}
}

const routedPort = "router:\n  interfaces:\n    1:\n      mac: '02:00:00:00:00:01'\n      neighbors:\n"

func TestRoutesAreLimited(t *testing.T) {
	services.LimitRoutes(t, 3, 1<<20)
	from := func(lines string) string {
		return file(t, routedPort+"        1::1: '02:00:00:00:00:09'\n  routes: {file: "+file(t, lines)+"}")
	}
	_, err := services.Compile(from(numbered(3, "%d.0.0.0/8 drop\n")), nil, nil)
	must(t, err)
	expectRefusal(t, from(numbered(4, "%d.0.0.0/8 drop\n")), ":4: there are more than the limit of 3 routes")
	expectRefusal(t, from(strings.Repeat("# nothing\n", 110_000)), "over the limit of 1 MiB")
}

func TestLargeServicesAreRefused(t *testing.T) {
	huge := file(t, "")
	must(t, os.Truncate(huge, 64<<20+1))
	expectRefusal(t, huge, "the file is over the limit of 67108864 bytes")
	expectRefusal(t, file(t, "acl: "+strings.Repeat("[", 65)+strings.Repeat("]", 65)), "64 levels")
	expectRefusal(t, file(t, "vrfs:\n"+numbered(4097, "  v%d: {interfaces: {%[1]d: {mac: '02:00:00:00:00:01', addresses: 10.0.0.1/24}}}\n")), "limit of 4096 VRFs")

	router := routedPort + numbered(flow.MaxBuckets+1, "        1::%d: '0200.0000.%04[1]d'\n")
	expectRefusal(t, file(t, router+"  routes: {to: '2::/16', via: ["+numbered(flow.MaxBuckets+1, "'1::%d',")+"]}"), "1 to 1023 next hops")
	var pairs strings.Builder // each pair of next hops needs a group
	for i := range flow.MaxGroups + 1 {
		fmt.Fprintf(&pairs, "2:%x:%x::/48 1::%d 1::%d\n", i/256, i%256, 1+i/256, 500+i%256)
	}
	expectRefusal(t, file(t, router+"  routes: {file: "+file(t, pairs.String())+"}"), "limit of 65536 groups and meters")
}

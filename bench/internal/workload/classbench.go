package workload

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"weir/dataplane/flow"
)

var maxFilters = MaxRules // tests lower it

// ClassBench reads a file of IPv4 filters, and makes traffic for them. A
// size's Rules, if set, takes only so many from the start.
func ClassBench(path string, size Size) (*Workload, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	filters, err := readFilters(file, path)
	if err != nil {
		return nil, err
	}
	if size.Rules != 0 {
		filters = filters[:min(size.Rules, len(filters))]
	}
	w := size.accessList(filters)
	w.Name, w.Egress = filepath.Base(path), builtInEgress
	return w, nil
}

func readFilters(r io.Reader, name string) (filters []filter, _ error) {
	lines, number := bufio.NewScanner(r), 1
	for ; lines.Scan(); number++ {
		line := strings.TrimSpace(strings.TrimPrefix(lines.Text(), "\ufeff"))
		if line == "" || line[0] == '#' {
			continue
		}
		f, err := parseFilter(line)
		if len(filters) == maxFilters {
			err = fmt.Errorf("over the limit of %d filters", maxFilters)
		}
		if err != nil {
			return nil, fmt.Errorf("%s:%d: %w", name, number, err)
		}
		filters = append(filters, f)
	}
	if err := lines.Err(); errors.Is(err, bufio.ErrTooLong) {
		return nil, fmt.Errorf("%s:%d: the line is over the limit of %d bytes", name, number, bufio.MaxScanTokenSize)
	} else if err != nil {
		return nil, fmt.Errorf("%s:%d: %w", name, number, err)
	}
	if len(filters) == 0 {
		return nil, fmt.Errorf("%s has no filters", name)
	}
	return filters, nil
}

// parseFilter ignores what follows the protocol. That is ClassBench's column of
// TCP flags, which OpenFlow 1.3 cannot match and 5-tuple classifiers leave out.
func parseFilter(line string) (f filter, _ error) {
	words := strings.Fields(strings.ReplaceAll(line, ":", " "))
	if len(words) < 7 || words[0][0] != '@' {
		return f, errors.New(`a ClassBench filter looks like "@10.0.0.0/8 192.0.2.1/32 0 : 65535 80 : 80 0x06/0xFF"`)
	}
	words[0] = words[0][1:]
	for i, into := range []*prefix{&f.src, &f.dst} {
		p, err := netip.ParsePrefix(words[i])
		if err != nil || !p.Addr().Is4() {
			return f, fmt.Errorf("%q is not an IPv4 prefix", words[i])
		}
		*into = prefix{uint32(flow.ValueOf(p.Masked().Addr().AsSlice()).Lo), p.Bits()}
	}
	for i, into := range []*portRange{&f.srcPort, &f.dstPort} {
		low, lowErr := strconv.ParseUint(words[2+2*i], 10, 16)
		high, highErr := strconv.ParseUint(words[3+2*i], 10, 16)
		if lowErr != nil || highErr != nil || low > high {
			return f, fmt.Errorf("%q is not a range of ports", words[2+2*i]+" : "+words[3+2*i])
		}
		*into = portRange{uint16(low), uint16(high)}
	}
	value, mask, _ := strings.Cut(words[6], "/")
	proto, protoErr := strconv.ParseUint(value, 0, 8)
	fixed, maskErr := strconv.ParseUint(mask, 0, 8)
	if protoErr != nil || maskErr != nil || fixed != 0 && (fixed != 0xff || proto == 0) {
		return f, fmt.Errorf("%q is neither one protocol, like 0x06/0xFF, nor any, 0x00/0x00", words[6])
	}
	f.proto = uint8(proto & fixed)
	return f, nil
}

// String returns the filter as a line of a ClassBench file.
func (f filter) String() string {
	mask := 0xff
	if f.proto == 0 {
		mask = 0
	}
	return fmt.Sprintf("@%v/%d\t%v/%d\t%d : %d\t%d : %d\t0x%02X/0x%02X",
		address(f.src.address&f.src.mask()), f.src.length, address(f.dst.address&f.dst.mask()), f.dst.length,
		f.srcPort.low, f.srcPort.high, f.dstPort.low, f.dstPort.high, f.proto, mask)
}

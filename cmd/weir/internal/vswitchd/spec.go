package vswitchd

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"weir/cmd/weir/internal/ovsdb"
	"weir/dataplane/port"
)

// interfaceTypes has the options that each type heeds.
var interfaceTypes = map[string][]string{
	"system": nil, "afxdp": nil, "afxdp-nonpmd": nil, "internal": nil, "patch": {"peer"},
	"dpdkvhostuser": nil, "dpdkvhostuserclient": {"vhost-server-path"},
	"vxlan": tunnelOptions, "geneve": tunnelOptions, "gre": tunnelOptions,
}

var (
	tunnelOptions = []string{"remote_ip", "local_ip", "key", "out_key", "dst_port", "tos", "ttl", "df_default", "csum"}
	ipsecOptions  = []string{"psk", "remote_cert", "remote_name"}
)

// specOf returns the port that an Interface row describes, without its number,
// and the options that make no difference to it.
func specOf(name, kind string, column ovsdb.Value) (spec port.Spec, unheeded []string, err error) {
	heeded, known := interfaceTypes[kind]
	if !known {
		return spec, nil, fmt.Errorf("weir has no interfaces of type %.40q", kind)
	}
	options := ovsdb.Pairs[string, string](column)
	switch kind {
	case "system", "afxdp", "afxdp-nonpmd":
		spec = port.Spec{Kind: port.Interface, Name: name}
	case "internal":
		spec, err = parseSpec("tap:", name)
	case "patch":
		if options["peer"] == "" {
			return spec, nil, errors.New("a patch port needs options:peer")
		}
		spec, err = port.ParseSpec("patch:" + name + ",peer=" + options["peer"])
	case "dpdkvhostuser":
		if spec, err = parseSpec("vhost:", inRunDir(name)); strings.Contains(name, "/") {
			err = errors.New("the name of a dpdkvhostuser port must not have a slash")
		}
	case "dpdkvhostuserclient":
		if spec, err = parseSpec("vhost:", options["vhost-server-path"]); err != nil {
			err = fmt.Errorf("options:vhost-server-path: %w", err)
		}
		spec.Client = true
	default:
		spec, err = tunnelSpec(kind, options)
		spec.Name = name
	}
	for _, key := range slices.Sorted(maps.Keys(options)) {
		if !slices.Contains(heeded, key) {
			unheeded = append(unheeded, "options:"+key)
		}
	}
	return spec, unheeded, err
}

func parseSpec(scheme, target string) (port.Spec, error) {
	if strings.Contains(target, ",") {
		return port.Spec{}, fmt.Errorf("%.120q must not have a comma", target)
	}
	return port.ParseSpec(scheme + target)
}

// tunnelSpec takes from options those that it finds to say nothing new.
func tunnelSpec(kind string, options map[string]string) (port.Spec, error) {
	for _, key := range ipsecOptions {
		if options[key] != "" { // to go on would send in the clear
			return port.Spec{}, fmt.Errorf("weir lacks IPsec, which options:%s asks for", key)
		}
	}
	in, out := cmp.Or(options["in_key"], options["key"], "0"), cmp.Or(options["out_key"], options["key"], "0")
	if options["key"], options["out_key"] = in, out; in == out {
		delete(options, "out_key")
	}
	if kind := options["packet_type"]; kind != "" && kind != "legacy_l2" || strings.Contains(options["exts"], "gpe") {
		return port.Spec{}, errors.New("weir lacks tunnels that carry anything but Ethernet")
	}
	for _, key := range []string{"in_key", "packet_type", "exts"} { // VXLAN's group policy is always on
		delete(options, key)
	}
	if options["remote_ip"] == "" {
		return port.Spec{}, fmt.Errorf("a %s tunnel needs options:remote_ip", kind)
	}
	words := []string{"optional"} // the host may get its address later
	for _, key := range tunnelOptions {
		if value := options[key]; strings.Contains(value, ",") {
			return port.Spec{}, fmt.Errorf("options:%s must not have a comma", key)
		} else if value != "" {
			words = append(words, key+"="+value)
		}
	}
	return port.ParseSpec(kind + ":" + strings.Join(words, ","))
}

// Package top is the logic of weir top: it turns pairs of samples into rates,
// and shows those in a terminal or prints them for scripts.
//
// The switch picks its busiest rules itself, so a sample's size does not grow
// with its tables.
package top

import (
	"slices"

	"weir/ctrl/inspect"
)

// Rates are what happened between two samples, for each second.
type Rates struct {
	Seconds float64            `json:"seconds"`
	Rules   int                `json:"rules"`
	Ports   []portRates        `json:"ports"`
	Workers []workerRates      `json:"workers"`
	Drops   map[string]float64 `json:"drops"` // only the reasons that occurred
	Busiest []ruleRates        `json:"busiest"`
}

type portRates struct {
	Number  uint32  `json:"number"`
	Name    string  `json:"name"`
	LinkUp  bool    `json:"link_up"`
	RxPPS   float64 `json:"rx_pps"`
	RxBPS   float64 `json:"rx_bps"`
	TxPPS   float64 `json:"tx_pps"`
	TxBPS   float64 `json:"tx_bps"`
	DropPPS float64 `json:"drop_pps"`
}

type workerRates struct {
	Worker int     `json:"worker"`
	CPU    int     `json:"cpu"`
	PPS    float64 `json:"pps"`
	Batch  float64 `json:"batch"` // the mean number of frames in one
	Sleeps float64 `json:"sleeps"`
}

type ruleRates struct {
	Rule string  `json:"rule"`
	PPS  float64 `json:"pps"`
	BPS  float64 `json:"bps"`
}

func between(before, after *inspect.Sample) *Rates {
	elapsed := max(after.Uptime-before.Uptime, 1)
	r := &Rates{Seconds: elapsed.Seconds(), Rules: after.Rules, Ports: []portRates{}, Drops: map[string]float64{}, Busiest: []ruleRates{}}
	rate := func(from, to uint64) float64 { return float64(to-min(from, to)) / r.Seconds }
	for _, p := range after.Ports {
		var old inspect.Port // stays zero for a new port, even one with an old number
		if i := slices.IndexFunc(before.Ports, func(o inspect.Port) bool { return o.Number == p.Number }); i >= 0 && p.Age > elapsed {
			old = before.Ports[i]
		}
		r.Ports = append(r.Ports, portRates{
			p.Number, p.Name, p.LinkUp, rate(old.RxPackets, p.RxPackets), 8 * rate(old.RxBytes, p.RxBytes),
			rate(old.TxPackets, p.TxPackets), 8 * rate(old.TxBytes, p.TxBytes), rate(old.Dropped, p.Dropped),
		})
	}
	for i, w := range after.Workers[:min(len(after.Workers), len(before.Workers))] {
		old := before.Workers[i]
		rates := workerRates{Worker: i, CPU: w.CPU, PPS: rate(old.Packets, w.Packets), Sleeps: rate(old.Sleeps, w.Sleeps)}
		if batches := rate(old.Batches, w.Batches); batches > 0 {
			rates.Batch = rates.PPS / batches
		}
		r.Workers = append(r.Workers, rates)
	}
	for reason, n := range after.Drops {
		if n > before.Drops[reason] {
			r.Drops[reason] = rate(before.Drops[reason], n)
		}
	}
	for _, rule := range after.Busiest {
		r.Busiest = append(r.Busiest, ruleRates{rule.Rule, rate(0, rule.Packets), 8 * rate(0, rule.Bytes)})
	}
	return r
}

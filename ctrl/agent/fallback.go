package agent

import (
	"math"
	"slices"
	"sync"

	"weir/dataplane/flow"
)

// fallbackCookie marks the rule of standalone mode: "weir" and "fail" in ASCII.
const fallbackCookie = 0x77656972_6661696c

// fallback is the state of standalone mode. Its rule covers the controllers'
// rules instead of deleting them, so they work again as soon as it goes.
type fallback struct {
	lock        sync.Mutex
	controllers int
	changes     int // tells a delayed fall-back that a controller has come since
	installed   bool
	displaced   *flow.Rule // the rule whose place it took
}

// countControllers notes that a controller came or went. When one comes, the
// rule is gone before it returns.
func (a *Agent) countControllers(change int) {
	if !a.config.Standalone || len(a.config.Controllers) == 0 {
		return
	}
	f := &a.fallback
	f.lock.Lock()
	defer f.lock.Unlock()
	f.controllers += change
	f.changes++
	if f.controllers > 0 {
		a.withdrawFallback()
		return
	}
	changes := f.changes
	a.running.Go(func() {
		if !a.sleep(a.limits.fallbackDelay) {
			return
		}
		f.lock.Lock()
		defer f.lock.Unlock()
		if f.changes == changes {
			a.installFallback()
		}
	})
}

func (a *Agent) installFallback() {
	f := &a.fallback
	f.displaced = nil
	for r := range a.sw.Rules(flow.Filter{Strict: true, Priority: math.MaxUint16}) {
		f.displaced = new(r.Rule)
		f.displaced.Apply, f.displaced.Write = slices.Clone(r.Apply), slices.Clone(r.Write)
		f.displaced.Flags &^= flow.CheckOverlap
	}
	rule := flow.Rule{Priority: math.MaxUint16, Cookie: fallbackCookie}
	rule.Apply = []flow.Action{flow.OutputTo(flow.PortNormal)}
	if err := a.sw.Apply(&flow.AddRule{Rule: rule}); err != nil {
		a.config.Logger.Error("no controller, and cannot fall back to a learning switch", "error", err)
		return
	}
	f.installed = true
	a.config.Logger.Warn("no controller: acting as a learning switch")
}

// clearFallback withdraws the rule, or one that an earlier run left in the
// saved state, where it would cover the controllers' rules for ever.
func (a *Agent) clearFallback() {
	a.fallback.lock.Lock()
	defer a.fallback.lock.Unlock()
	a.fallback.installed = true
	a.withdrawFallback()
}

func (a *Agent) withdrawFallback() {
	f := &a.fallback
	if !f.installed {
		return
	}
	f.installed = false
	own := flow.Filter{Strict: true, Priority: math.MaxUint16, Cookie: fallbackCookie, CookieMask: math.MaxUint64}
	if _, present := a.sw.Aggregate(own); present == 0 {
		return // somebody has deleted or replaced it, and would have the displaced rule too
	}
	if f.displaced == nil || a.sw.Apply(&flow.AddRule{Rule: *f.displaced}) != nil {
		_ = a.sw.Apply(&flow.DeleteRules{Filter: own}) // fails only once the switch has closed or its disk has
	}
	a.config.Logger.Info("no longer acting as a learning switch")
}

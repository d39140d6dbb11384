package services

import (
	"context"
	"log/slog"

	"weir/ctrl"
	"weir/ctrl/internal/health"
)

// CheckBackends probes the backends of a switch's compiled load balancers until
// ctx ends, and keeps new connections from those that fail. It needs a running
// router: see package router.
func CheckBackends(ctx context.Context, sw *ctrl.Switch, logger *slog.Logger) {
	health.New(sw, logger).Run(ctx)
}

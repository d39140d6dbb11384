package services

import "testing"

// LimitRoutes lowers the limits on routes and their files until the test ends.
func LimitRoutes(t *testing.T, routes int, fileBytes int64) {
	oldRoutes, oldBytes := maxRoutes, maxRouteFile
	t.Cleanup(func() { maxRoutes, maxRouteFile = oldRoutes, oldBytes })
	maxRoutes, maxRouteFile = routes, fileBytes
}

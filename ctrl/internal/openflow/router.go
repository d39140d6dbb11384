package openflow

// CallRouterStatus asks for the dynamic routers' neighbours and counts, as docs/reference/extensions.md lays it out.
const CallRouterStatus = 112

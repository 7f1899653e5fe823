//! A Bitcoin P2P client that serves the Internet Computer replica's gRPC protocol.

//! Outbound connections: name look-ups, TLS and pools.

pub mod connect;
mod dial;
pub mod dns;
mod driver;
mod http1;
mod http1_pool;
mod http2;
mod http2_pool;
mod http2_reply;
mod http2_state;
mod http2_stream;
mod keep_alive;
pub mod lenient_head;
pub mod pool;
mod send;
pub mod upstream;
mod upstream_stream;

pub use self::send::{Reuse, SendError, SendOptions};

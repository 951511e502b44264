//! memcached's text protocol. `dispatch` splits a connection's bytes into commands, and passes each
//! to the module for its family: `retrieval`, `classic`, `meta_get`, `meta` or `admin`.

mod admin;
mod batch;
mod classic;
mod dispatch;
mod error;
mod meta;
mod meta_flags;
mod meta_get;
mod retrieval;
mod session;
mod tokens;

pub use dispatch::serve_connection;

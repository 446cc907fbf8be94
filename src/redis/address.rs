//! Where a server is.

use std::fmt::{self, Display};
use std::sync::Arc;

use redis::ConnectionAddr;

/// What a cluster gives as the host of a node when it is set to give names, and that node has none.
pub(super) const UNKNOWN_HOST: &str = "?";

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Address {
    /// Wherever the user's client, or the sentinels, lead at the moment.
    Given,
    /// A host and a port that a cluster has named.
    Node(Arc<(String, u16)>),
}

impl Address {
    /// An empty host means the host at which the announcing node was `reached` itself.
    pub(super) fn announced(host: &str, port: u16, reached: &ConnectionAddr) -> Self {
        let host = match host.trim_matches(['[', ']']) {
            "" => host_and_port(reached).map_or("localhost", |(host, _)| host),
            host => host,
        };
        Self::Node(Arc::new((host.to_owned(), port)))
    }
}

/// `None` for a Unix socket.
pub(super) fn host_and_port(address: &ConnectionAddr) -> Option<(&str, u16)> {
    match address {
        ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } => {
            Some((host, *port))
        }
        _ => None,
    }
}

impl Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Given => f.write_str("the server"),
            Self::Node(node) => write!(f, "{}:{}", node.0, node.1),
        }
    }
}

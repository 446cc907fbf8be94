//! From a URL, or the user's function, to a client for one server.

use std::fmt::Display;
use std::panic::AssertUnwindSafe;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, ready};
use redis::{Client, ConnectionAddr, ConnectionInfo, RedisError};
use tokio::time;

use super::address::{Address, UNKNOWN_HOST};
use super::dial::{self, panic_message};
use super::error::{Error, ErrorKind};
use super::sentinels::Sentinels;

type Supply = dyn Fn() -> BoxFuture<'static, Result<Client, String>> + Send + Sync;

pub(super) struct Connector {
    supply: Box<Supply>,
    /// If there are any, they say where [`Address::Given`] is.
    sentinels: Option<Sentinels>,
}

impl Connector {
    pub(super) fn new<F, E>(supply: impl Fn() -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<Client, E>> + Send + 'static,
        E: Display,
    {
        let supply = move || supply().map(|it| it.map_err(|error| format!("{error:#}"))).boxed();
        Self { supply: Box::new(supply), sentinels: None }
    }

    pub(super) fn for_url(url: &str) -> Result<Self, Error> {
        let client = Client::open(url).map_err(|error| {
            let wants_tls = url.starts_with("rediss:") || url.starts_with("valkeys:");
            let hint = if wants_tls && !cfg!(feature = "redis-tls") {
                "TLS needs checache's feature `redis-tls`"
            } else {
                "expected a URL such as redis://127.0.0.1:6379"
            };
            Error::new(ErrorKind::InvalidInput, format_args!("{hint} ({error})"))
        })?;
        Ok(Self::new(move || ready(Ok::<_, RedisError>(client.clone()))))
    }

    pub(super) fn with_sentinels(self, sentinels: Option<Sentinels>) -> Self {
        Self { sentinels, ..self }
    }

    pub(super) fn sentinels(&self) -> Option<&Sentinels> {
        self.sentinels.as_ref()
    }

    /// The user's client of this moment, pointed at `address`.
    pub(super) async fn client(
        &self,
        address: &Address,
        timeout: Duration,
    ) -> Result<Client, Error> {
        let info = self.supplied(timeout).await?;
        let (host, port) = match (address, &self.sentinels) {
            (Address::Given, None) => return dial::client(info),
            (Address::Given, Some(sentinels)) => sentinels.primary().await?,
            (Address::Node(node), _) if node.0 == UNKNOWN_HOST => return Err(nameless(node.1)),
            (Address::Node(node), _) => (**node).clone(),
        };
        let mut target = info.addr().clone();
        match &mut target {
            ConnectionAddr::TcpTls { host: old_host, port: old_port, .. } => {
                (*old_host, *old_port) = (host, port);
            }
            other => *other = ConnectionAddr::Tcp(host, port),
        }
        dial::client(info.set_addr(target))
    }

    async fn supplied(&self, timeout: Duration) -> Result<ConnectionInfo, Error> {
        // A panic must not end the task that keeps all connections.
        let supply = AssertUnwindSafe(async { (self.supply)().await }).catch_unwind();
        let supplied = match time::timeout(timeout, supply).await {
            Ok(Ok(supplied)) => supplied,
            Ok(Err(panic)) => Err(format!("it panicked: {}", panic_message(&*panic))),
            Err(_) => Err("timed out".into()),
        };
        supplied.map(|client| client.get_connection_info().clone()).map_err(|cause| {
            let message = format!("the function that supplies the client failed: {cause}");
            Error::new(ErrorKind::Connection, message)
        })
    }
}

fn nameless(port: u16) -> Error {
    let message = format!(
        "the cluster gives \"?\" as the host of its node with port {port}: set \
         cluster-announce-hostname on that node, or change cluster-preferred-endpoint-type"
    );
    Error::new(ErrorKind::Unsupported, message)
}

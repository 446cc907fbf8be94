//! TLS with a private authority and client certificates, which `openssl` makes.

use std::process::Command;
use std::sync::{Arc, Mutex};
use std::{env, fs, future};

use checache::redis::{ErrorKind, NearCache, Options};
use redis::{Client, ClientTlsConfig, RedisResult, TlsCertificates};
use tempfile::TempDir;

use crate::nodes::Cluster;
use crate::sentinels::SERVICE;
use crate::server::{Server, free_port, is_before};
use crate::{builder, eventually, reads, text};

struct Authority(TempDir);

impl Authority {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let signed = "-CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE \
                      -addext subjectAltName=IP:127.0.0.1";
        for (name, more) in [("ca", ""), ("server", signed), ("client", signed)] {
            let line = format!(
                "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name} \
                 -keyout {name}.key -out {name}.crt {more}"
            );
            let mut openssl = Command::new("openssl");
            let made = openssl.args(line.split_whitespace()).current_dir(&folder).output().unwrap();
            assert!(made.status.success(), "{made:?}");
        }
        Self(folder)
    }

    fn path(&self, name: &str) -> String {
        self.0.path().join(name).display().to_string()
    }

    /// Has the server listen for TLS too, and returns that port.
    fn secure(&self, server: &Server) -> u16 {
        let [ca, certificate, key] = ["ca.crt", "server.crt", "server.key"].map(|it| self.path(it));
        let port = free_port();
        let files = [("ca-cert", ca), ("cert", certificate), ("key", key)];
        files
            .iter()
            .for_each(|(name, path)| server.run(&format!("CONFIG SET tls-{name}-file {path}")));
        server.run::<()>(&format!("CONFIG SET tls-port {port}"));
        port
    }

    fn client(&self, url: &str, has_certificate: bool) -> RedisResult<Client> {
        let [ca, client_cert, client_key] =
            ["ca.crt", "client.crt", "client.key"].map(|it| fs::read(self.path(it)).unwrap());
        let client_tls = has_certificate.then_some(ClientTlsConfig { client_cert, client_key });
        Client::build_with_tls(url, TlsCertificates { client_tls, root_cert: Some(ca) })
    }
}

#[tokio::test]
async fn a_client_certificate_and_a_password_that_is_rotated() {
    let (authority, server) = (Authority::new(), Server::start(&[]));
    let port = authority.secure(&server);
    let url = move |password: &str| format!("rediss://app:{password}@127.0.0.1:{port}");
    server.run::<()>("ACL SETUSER app on >sesame1 ~* +@all");

    let error = NearCache::connect(url("sesame1"), builder()).await.unwrap_err();
    assert!(error.kind() == ErrorKind::Denied && error.to_string().contains("certificate"));
    let client = || future::ready(authority.client(&url("sesame1"), false));
    let client = client().await.unwrap();
    let nameless = move || future::ready(RedisResult::Ok(client.clone()));
    assert!(Options::new().connect_with(nameless, builder()).await.is_err());

    let password = Arc::new(Mutex::new("sesame1"));
    let current = Arc::clone(&password);
    let client = move || future::ready(authority.client(&url(&current.lock().unwrap()), true));
    let near = Options::new().connect_with(client, builder()).await.unwrap();
    near.set("key", "1").await.unwrap();
    assert_eq!(text(&near, "key").await.unwrap(), "1");

    server.run::<()>("ACL SETUSER app <sesame1 >sesame2");
    server.run::<()>("CLIENT KILL USER app");
    let is_denied = |error: checache::redis::Error| {
        assert!(!format!("{error:?}").contains("sesame"));
        error.kind() == ErrorKind::Denied
    };
    eventually("the old one fails", async || near.get("key").await.is_err_and(is_denied)).await;
    *password.lock().unwrap() = "sesame2";
    for value in ["2", "3"] {
        server.run::<()>(&format!("SET key {value}"));
        reads(&near, "key", value).await;
    }
    near.set("key", "4").await.unwrap();
}

/// The authorities to trust come from the environment, so a child process connects.
#[tokio::test]
async fn a_url_is_enough_if_the_system_trusts_the_authority() {
    if let Ok(url) = env::var("CHECACHE_TLS_URL") {
        let near = NearCache::connect(url, builder()).await.unwrap();
        return near.set("key", "secret").await.unwrap();
    }
    let (authority, server) = (Authority::new(), Server::start(&["--tls-auth-clients", "no"]));
    let url = format!("rediss://127.0.0.1:{}", authority.secure(&server));
    let mut child = Command::new(env::current_exe().unwrap());
    child.arg("tls::a_url").env("CHECACHE_TLS_URL", url);
    let output = child.env("SSL_CERT_FILE", authority.path("ca.crt")).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    assert_eq!(server.run::<String>("GET key"), "secret");
}

#[tokio::test]
async fn each_node_of_a_cluster_gets_the_certificates() {
    // Older servers cannot turn TLS on for a cluster's bus while they run.
    if is_before([7, 0, 0]) {
        return;
    }
    let (authority, mut ports) = (Authority::new(), Vec::new());
    let cluster = Cluster::start_with(false, |node| {
        ports.push(authority.secure(node));
        node.run::<()>("CONFIG SET tls-cluster yes");
    });
    let url = format!("rediss://127.0.0.1:{}", ports[0]);
    let client = move || future::ready(authority.client(&url, true));
    let near = Options::new().connect_with(client, builder()).await.unwrap();
    for (node, key) in cluster.nodes.iter().zip(Cluster::KEYS) {
        near.set(key, "1").await.unwrap();
        assert_eq!(text(&near, key).await.unwrap(), "1");
        assert_eq!(node.run::<u64>("DBSIZE"), 1);
    }
}

#[tokio::test]
async fn a_sentinel_and_its_primary_each_get_their_certificates() {
    let (authority, primary) = (Authority::new(), Server::start(&[]));
    let port = free_port();
    let _sentinel = Server::start(&[
        "--sentinel",
        &format!("tls-ca-cert-file {}", authority.path("ca.crt")),
        &format!("tls-cert-file {}", authority.path("server.crt")),
        &format!("tls-key-file {}", authority.path("server.key")),
        &format!("tls-port {port}"),
        "tls-replication yes",
        &format!("sentinel monitor {SERVICE} 127.0.0.1 {} 1", authority.secure(&primary)),
    ]);
    let sentinel = authority.client(&format!("rediss://127.0.0.1:{port}"), true).unwrap();
    let options = Options::new().sentinels([sentinel.get_connection_info().clone()], SERVICE);
    let client = move || future::ready(authority.client("rediss://primary", true));
    options.connect_with(client, builder()).await.unwrap().set("key", "1").await.unwrap();
    assert_eq!(primary.run::<String>("GET key"), "1");
}

//! Each form of URL against the Redis it names: passwords, TLS, Sentinel and Cluster.

use std::process::Command;

use tempfile::TempDir;

use super::cluster::key_in;
use super::rig::{Redis, free_port, until};
use super::*;

async fn assert_denied(url: &str) {
    let error = Store::open(&patient(url), |_| {}).await.err().unwrap_or_else(|| panic!("{url} was let in"));
    assert!(matches!(error, StoreError::Denied { .. }) && !error.to_string().contains("mistake"), "{error}");
}

/// A CA, and its certificate for a server.
struct Certificates(TempDir);

impl Certificates {
    fn new() -> Self {
        Self::only_for("IP:127.0.0.1")
    }

    fn only_for(name: &str) -> Self {
        let folder = TempDir::new().unwrap();
        for particulars in [
            "-subj /CN=ca -keyout ca.key -out ca.pem",
            &format!(
                "-subj /CN=redis -keyout redis.key -out redis.pem -CA ca.pem -CAkey ca.key \
             -addext subjectAltName={name} -addext basicConstraints=CA:FALSE"
            ),
        ] {
            let words = format!("req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 {particulars}");
            let made = Command::new("openssl").args(words.split(' ')).current_dir(&folder).output().unwrap();
            assert!(made.status.success(), "{}", String::from_utf8_lossy(&made.stderr));
        }
        Self(folder)
    }

    fn query(&self) -> String {
        format!("ca={}/ca.pem", self.0.path().display())
    }

    /// Starts a server that speaks TLS as well, and gives the port for that.
    async fn start(&self, configuration: &str) -> (Redis, u16) {
        let (port, folder) = (free_port(), self.0.path().display());
        let tls = format!(
            "tls-port {port}\ntls-auth-clients no\ntls-replication yes\ntls-ca-cert-file {folder}/ca.pem\n\
             tls-cert-file {folder}/redis.pem\ntls-key-file {folder}/redis.key\n{configuration}"
        );
        (Redis::start(&tls).await, port)
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn passwords_and_databases() {
    let redis = Redis::start(&format!("requirepass p/w\n{MINIMAL_USER}")).await;
    let url = |login: &str, database: u8| format!("redis://{login}127.0.0.1:{}/{database}", redis.port);
    exercise(&open(&url(":p%2Fw@", 0)).await, "key").await;
    exercise(&open(&url("proxy:secret@", 1)).await, "key").await;
    for login in ["", ":mistake@", "proxy:mistake@"] {
        assert_denied(&url(login, 0)).await;
        assert_denied(&url(login, 1)).await;
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn tls_trusts_only_the_given_ca() {
    let certificates = Certificates::new();
    let (_redis, port) = certificates.start("").await;
    exercise(&open(&format!("rediss://127.0.0.1:{port}?{}", certificates.query())).await, "key").await;
    let stranger = Certificates::new();
    for query in [String::new(), stranger.query()] {
        let store =
            Store::open(&patient(&format!("rediss://127.0.0.1:{port}?{query}")), |_| {}).await.unwrap();
        let error = write(&store, "key").await.unwrap_err().to_string();
        assert!(error.contains("certificate"), "{error}");
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn sentinel_with_tls_and_two_passwords() {
    let certificates = Certificates::new();
    let (_master, port) = certificates.start(MINIMAL_USER).await;
    let watch = format!("requirepass watch\nsentinel monitor main 127.0.0.1 {port} 1");
    let (_sentinel, port) = certificates.start(&watch).await;
    let ca = certificates.query();
    let url = |data: &str, sentinel: &str| {
        format!("rediss+sentinel://proxy:{data}@127.0.0.1:{port}/main?{ca}&sentinel_password={sentinel}")
    };
    exercise(&open(&url("secret", "watch")).await, "key").await;
    assert_denied(&url("mistake", "watch")).await;
    assert_denied(&url("secret", "mistake")).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_sentinels_user_needs_only_the_masters_record() {
    let master = Redis::start("").await;
    for rights in ["+sentinel|master", "+sentinel|master +sentinel|get-master-addr-by-name"] {
        let watch =
            format!("user proxy on >watch {rights}\nsentinel monitor main 127.0.0.1 {} 1", master.port);
        let sentinel = Redis::start(&watch).await;
        let login = "sentinel_user=proxy&sentinel_password=watch";
        exercise(&open(&format!("redis+sentinel://127.0.0.1:{}/main?{login}", sentinel.port)).await, rights)
            .await;
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn cluster_with_tls_and_a_password_is_watched_shard_by_shard() {
    let certificates = Certificates::new();
    let (mut nodes, mut seed) = (Vec::<Redis>::new(), None);
    for slots in ["0 5000", "5001 11000", "11001 16383", ""] {
        let bus = free_port();
        let member = format!("cluster-enabled yes\ntls-cluster yes\ncluster-port {bus}\n{MINIMAL_USER}");
        let (node, port) = certificates.start(&member).await;
        if !slots.is_empty() {
            node.run(&format!("CLUSTER ADDSLOTSRANGE {slots}"));
        }
        let (seed_port, seed_bus) = *seed.get_or_insert((port, bus));
        node.run(&format!("CLUSTER MEET 127.0.0.1 {seed_port} {seed_bus}"));
        nodes.push(node);
    }
    for node in &nodes {
        node.until_it_says("CLUSTER INFO", "cluster_state:ok").await;
    }
    let (port, ca) = (seed.unwrap().0, certificates.query());
    let url = |password: &str| format!("rediss+cluster://proxy:{password}@127.0.0.1:{port}?{ca}");
    assert_denied(&url("mistake")).await;
    let store = open(&url("secret")).await;
    for number in 0..20 {
        exercise(&store, &format!("key{number}")).await;
    }

    let (spare, shards) = nodes.split_last().unwrap();
    let keys = [0..=5000, 5001..=11000, 11001..=16383].map(key_in);
    let generations = || keys.each_ref().map(|key| store.generation(Slot::of(key)));
    for (shard, expected) in shards.iter().zip([[2, 1, 1], [2, 2, 1], [2, 2, 2]]) {
        assert!(shard.ask::<u32>("DBSIZE").unwrap() > 1);
        shard.run("FLUSHALL");
        until("that shard's generation rises", async || generations() == expected).await;
        write(&store, "after").await.unwrap();
    }

    spare.run(&format!("CLUSTER REPLICATE {}", shards[0].ask::<String>("CLUSTER MYID").unwrap()));
    spare.until_it_says("INFO replication", "master_link_status:up").await;
    spare.run("CLUSTER FAILOVER TAKEOVER");
    until("that shard's generation rises", async || generations()[0] > 2).await;
    until("a write is taken", async || write(&store, &keys[0]).await.is_ok()).await;
    assert_eq!(generations()[1..], [2, 2]);
    for number in 20..40 {
        exercise(&store, &format!("key{number}")).await;
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_shard_that_is_listed_by_address_may_have_a_certificate_for_the_urls_name() {
    let certificates = Certificates::only_for("DNS:localhost");
    let member = format!(
        "cluster-enabled yes\ntls-cluster yes\ncluster-port {}\ncluster-announce-ip 127.0.0.1",
        free_port()
    );
    let (node, port) = certificates.start(&member).await;
    node.run("CLUSTER ADDSLOTSRANGE 0 16383");
    node.until_it_says("CLUSTER INFO", "cluster_state:ok").await;
    let url = |host: &str| format!("rediss+cluster://{host}:{port}?{}", certificates.query());
    exercise(&open(&url("localhost")).await, "key").await;

    let unnamed = Store::open(&patient(&url("127.0.0.1")), |_| {}).await.unwrap();
    let error = write(&unnamed, "key").await.unwrap_err().to_string();
    assert!(error.contains("certificate"), "{error}");
}

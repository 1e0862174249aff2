//! Finds the Redis that takes writes, and tells when it is no longer the one that took the last.

use std::collections::{BTreeMap, HashMap};
use std::ops::RangeInclusive;
use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use redis::cluster_routing::Slot;
use redis::{ErrorKind, RedisConnectionInfo, RedisError, RedisResult, Value};

use super::address::{Address, Node, Topology};
use super::commands;
use super::link::Link;

const MARKER_TTL: Duration = Duration::from_secs(7 * 24 * 3600);

/// The random marker that each master holds, by master. It changes if one is emptied or replaced.
pub type Identity = BTreeMap<String, Vec<u8>>;

pub struct Server {
    address: Address,
    /// Kept between probes, one for each node of the address.
    sentinels: Vec<Option<Link>>,
    /// The newest master that a Sentinel has named, with its epoch.
    master: Option<(u64, Node)>,
}

impl Server {
    pub fn new(address: Address) -> Self {
        Self { sentinels: address.nodes.iter().map(|_| None).collect(), master: None, address }
    }

    pub async fn connect(&mut self) -> RedisResult<Link> {
        let node = match self.address.topology {
            Topology::Cluster => return Link::to_cluster(&self.address).await,
            Topology::Single => self.address.nodes[0].clone(),
            Topology::Sentinel { .. } => match (self.ask_sentinels().await, &self.master) {
                (Ok(Some(newest)), _) => self.master.insert(newest).1.clone(),
                // With every Sentinel away there can be no failover, so the last master stands.
                (_, Some((_, last))) => last.clone(),
                (answer, None) => return Err(answer.err().unwrap_or_else(|| malformed("SENTINEL MASTER"))),
            },
        };
        Link::to_node(&self.address, node, &self.address.login).await
    }

    /// Whether the Sentinels have chosen another master. The old one may go on taking writes for a while.
    pub async fn has_moved(&mut self) -> bool {
        match (self.ask_sentinels().await, &self.master) {
            (Ok(Some((epoch, node))), Some((known_epoch, known))) => epoch >= *known_epoch && node != *known,
            _ => false,
        }
    }

    /// Reads each master's marker, and leaves one where there is none. It fails on a read-only replica.
    pub async fn identify(&self, link: &Link) -> RedisResult<Identity> {
        let markers = match self.address.topology {
            Topology::Cluster => shard_markers(link).await?,
            _ => BTreeMap::from([(String::new(), "marker".to_owned())]),
        };
        let reads = markers.into_iter().map(|(master, key)| async move {
            let fresh = format!("{:016x}", fastrand::u64(..)).into_bytes();
            let first: Option<_> = link.run(&commands::put_if_absent(&key, "id", &fresh, MARKER_TTL)).await?;
            RedisResult::Ok((master, first.unwrap_or(fresh)))
        });
        Ok(try_join_all(reads).await?.into_iter().collect())
    }

    /// Asks every Sentinel and believes the highest epoch, since one that is cut off names an old master.
    async fn ask_sentinels(&mut self) -> RedisResult<Option<(u64, Node)>> {
        let Topology::Sentinel { master, login } = &self.address.topology else { return Ok(None) };
        let sentinels = self.address.nodes.iter().zip(&mut self.sentinels);
        let asking = sentinels.map(|(node, kept)| ask_sentinel(&self.address, node, login, master, kept));
        let answers = join_all(asking).await;
        answers.into_iter().max_by_key(|answer| answer.as_ref().ok().map(|(epoch, _)| *epoch)).transpose()
    }
}

async fn ask_sentinel(
    address: &Address,
    sentinel: &Node,
    login: &RedisConnectionInfo,
    master: &str,
    kept: &mut Option<Link>,
) -> RedisResult<(u64, Node)> {
    let link = match kept.take() {
        Some(link) => link,
        None => Link::to_node(address, sentinel.clone(), login).await?,
    };
    let state: HashMap<String, String> = link.run(redis::cmd("SENTINEL").arg("MASTER").arg(master)).await?;
    *kept = Some(link);
    let read = || {
        let node = (state.get("ip")?.clone(), state.get("port")?.parse().ok()?);
        Some((state.get("config-epoch")?.parse().ok()?, node))
    };
    read().ok_or_else(|| malformed("SENTINEL MASTER"))
}

/// A marker key for each master of a Cluster, by the master's id.
async fn shard_markers(link: &Link) -> RedisResult<BTreeMap<String, String>> {
    let ranges: Vec<Vec<Value>> = link.run(redis::cmd("CLUSTER").arg("SLOTS")).await?;
    let ranges: Option<Vec<_>> = ranges.iter().map(|range| slot_range(range)).collect();
    let ranges = ranges.ok_or_else(|| malformed("CLUSTER SLOTS"))?;
    let mut owners = HashMap::new();
    for (slots, master) in &ranges {
        owners.extend(slots.clone().filter_map(Slot::new).map(|slot| (slot, master)));
    }
    let mut markers = BTreeMap::new();
    // The bound is only met by a master with next to no slots, which then goes unwatched.
    for key in (0..1 << 14).map(|number| format!("marker:{number}")) {
        if ranges.iter().all(|(_, master)| markers.contains_key(master)) {
            break;
        }
        if let Some(&master) = owners.get(&Slot::for_key(commands::full_key(&key))) {
            markers.entry(master.clone()).or_insert(key);
        }
    }
    Ok(markers)
}

/// Reads `[first slot, last slot, [host, port, master's id, ..], replicas..]`.
fn slot_range(range: &[Value]) -> Option<(RangeInclusive<u16>, String)> {
    let [Value::Int(first), Value::Int(last), Value::Array(master), ..] = range else { return None };
    let slots = u16::try_from(*first).ok()?..=u16::try_from(*last).ok()?;
    Some((slots, redis::from_redis_value_ref(master.get(2)?).ok()?))
}

fn malformed(command: &str) -> RedisError {
    (ErrorKind::Parse, "a malformed reply", command.to_owned()).into()
}

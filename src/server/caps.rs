//! How much a replica takes on, fitted to the machine so that a cap is reached before a limit of the system's.

use crate::platform::machine::Machine;
use crate::tracking;

/// What a session and a connection are taken to cost. A session is largest in a break, with its ads unpacked.
const SESSION_BYTES: usize = 6 << 10;
const CONNECTION_BYTES: usize = 32 << 10;

/// The caps that the operator has set.
#[derive(Clone, Copy, Default)]
pub struct Flags {
    pub sessions: Option<usize>,
    pub connections: Option<usize>,
    pub beacon_connections: Option<usize>,
    pub beacon_queue_bytes: Option<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Caps {
    pub sessions: usize,
    pub player: PortCaps,
    pub admin: PortCaps,
    pub beacon_connections: usize,
    pub beacon_queue_bytes: usize,
    /// For the streams with a query, and again for those with none.
    pub stream_cache_bytes: usize,
    /// While the process holds more than this, it takes no new viewers.
    pub resident_bytes: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PortCaps {
    /// Connections past this get 503.
    pub served: usize,
    /// Saying no takes a connection too, so past this they are closed unanswered.
    pub open: usize,
}

impl Caps {
    /// A flag overrules the estimates of memory. It cannot overrule the limit on open files.
    pub fn fit(machine: Machine, flags: Flags) -> Self {
        let size = |limit: Option<u64>| limit.and_then(|limit| limit.try_into().ok()).unwrap_or(usize::MAX);
        let (files, memory) = (size(machine.open_files), size(machine.memory_bytes));
        // The quarter that these shares leave is for creatives, ffmpeg and the allocator.
        let share = |percent: usize| memory / 100 * percent;
        let beacons = tracking::Limits::DEFAULT;

        let admin_files = (files / 16).clamp(1, 2048);
        // For origins, ad servers, Redis and ffmpeg.
        let other_files = files / 8;
        let beacon_connections = match flags.beacon_connections {
            Some(wanted) => lower_to_files("--beacon-connections", wanted, files / 2),
            None => beacons.connections.min(files / 8),
        };
        let player_files = files.saturating_sub(admin_files + other_files + beacon_connections);
        let most_served = player_files - player_files / 5;
        let served = match flags.connections {
            Some(wanted) => lower_to_files("--max-connections", wanted, most_served),
            None => (share(20) / CONNECTION_BYTES).min(most_served).min(50_000),
        };
        Self {
            sessions: flags.sessions.unwrap_or((share(30) / SESSION_BYTES).min(2_000_000)),
            player: PortCaps { served, open: served.saturating_add(served / 4 + 256).min(player_files) },
            admin: PortCaps { served: admin_files, open: admin_files },
            beacon_connections: beacon_connections.max(1),
            beacon_queue_bytes: flags.beacon_queue_bytes.unwrap_or(share(5).min(beacons.queue_bytes)),
            stream_cache_bytes: share(10).min(1 << 30),
            resident_bytes: share(85),
        }
    }
}

fn lower_to_files(flag: &str, wanted: usize, most: usize) -> usize {
    if wanted > most {
        tracing::warn!("{flag} is lowered from {wanted} to {most}; raise the hard limit on open files");
    }
    wanted.min(most)
}

#[cfg(test)]
mod tests {
    use super::*;

    const HUGE: Flags = Flags {
        sessions: Some(9_000_000),
        connections: Some(usize::MAX),
        beacon_connections: Some(1_000_000),
        beacon_queue_bytes: None,
    };

    #[test]
    fn a_large_machine_gets_the_documented_defaults() {
        let large = Machine { open_files: Some(524_288), memory_bytes: Some(64 << 30) };
        for caps in [large, Machine::default()].map(|machine| Caps::fit(machine, Flags::default())) {
            assert_eq!((caps.sessions, caps.player), (2_000_000, PortCaps { served: 50_000, open: 62_756 }));
            assert_eq!((caps.beacon_connections, caps.beacon_queue_bytes), (8192, 256 << 20));
        }
    }

    #[test]
    fn all_connections_together_leave_files_for_the_origin() {
        for files in [64, 256, 1024, 4096, 65_536] {
            for flags in [Flags::default(), HUGE] {
                let caps = Caps::fit(Machine { open_files: Some(files), memory_bytes: None }, flags);
                let open = caps.player.open + caps.admin.open + caps.beacon_connections;
                assert!(open as u64 <= files * 7 / 8, "{files}: {caps:?}");
                assert!((1..caps.player.open).contains(&caps.player.served), "{files}: {caps:?}");
            }
        }
    }

    #[test]
    fn the_defaults_fit_in_memory_and_a_flag_overrules_them() {
        for memory in [256 << 20, 4 << 30] {
            let machine = Machine { open_files: None, memory_bytes: Some(memory) };
            let caps = Caps::fit(machine, Flags::default());
            let viewers = caps.sessions * SESSION_BYTES + caps.player.served * CONNECTION_BYTES;
            assert!(viewers + 2 * caps.stream_cache_bytes + caps.beacon_queue_bytes < caps.resident_bytes);
            assert!((caps.resident_bytes as u64) < memory);
            assert_eq!(Caps::fit(machine, HUGE).sessions, 9_000_000);
        }
    }
}

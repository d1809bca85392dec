//! Which volumes a server should take. Performs no I/O.
//!
//! Every server works this out for itself from about the same facts, and only ever takes. If two disagree,
//! the monitors let one of them win.

/// Loads closer than this, in requests per second, count as equal. No lighter volume is moved.
const LOAD_STEP: u64 = 20;
/// A move must leave the busier of the two servers with at most this part of the load that it had.
const MOVE_LEAVES_PERCENT: u64 = 80;

/// A live server.
pub struct Standing {
    pub incarnation: u64,
    /// The namespace and the load of each of its volumes.
    pub volumes: Vec<(u64, u64)>,
}

impl Standing {
    fn load(&self) -> u64 {
        self.volumes.iter().fold(0, |sum, (_, load)| sum.saturating_add(*load))
    }

    fn rank(&self) -> (u64, usize, u64) {
        (self.load() / LOAD_STEP, self.volumes.len(), self.incarnation)
    }
}

/// Deals out the volumes that have no live server, each to the least loaded, and returns those of `me`.
pub fn adopt(me: u64, servers: &mut [Standing], vacant: &[u64]) -> Vec<u64> {
    let mut mine = Vec::new();
    for &namespace in vacant {
        if let Some(idlest) = servers.iter_mut().min_by_key(|server| server.rank()) {
            idlest.volumes.push((namespace, 0));
            mine.extend((idlest.incarnation == me).then_some(namespace));
        }
    }
    mine
}

/// The volume whose move best evens the load, if `me` is the least loaded server and a move is worthwhile.
pub fn relieve(me: u64, servers: &[Standing]) -> Option<u64> {
    let idlest = servers.iter().min_by_key(|server| server.rank()).filter(|it| it.incarnation == me)?;
    let moves = servers.iter().flat_map(|busy| {
        busy.volumes.iter().filter(|(_, load)| *load >= LOAD_STEP).filter_map(|&(namespace, load)| {
            let after = (busy.load() - load).max(idlest.load().saturating_add(load));
            let is_worthwhile = after.saturating_mul(100) <= busy.load().saturating_mul(MOVE_LEAVES_PERCENT);
            is_worthwhile.then(|| (busy.load() - after, namespace))
        })
    });
    moves.max().map(|(_, namespace)| namespace)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Server 1 has volumes 10, 11 and so on, and server 2 has 20, 21.
    fn servers(loads: [&[u64]; 2]) -> Vec<Standing> {
        let standing = |(incarnation, loads): (u64, &[u64])| Standing {
            incarnation,
            volumes: (incarnation * 10..).zip(loads.iter().copied()).collect(),
        };
        (1..).zip(loads).map(standing).collect()
    }

    #[test]
    fn vacant_volumes_are_shared_by_load_and_then_by_number() {
        for (loads, expected) in
            [([&[][..], &[]], [&[7, 9][..], &[8]]), ([&[500], &[0, 0]], [&[], &[7, 8, 9]])]
        {
            assert_eq!([1, 2].map(|me| adopt(me, &mut servers(loads), &[7, 8, 9])), expected);
        }
    }

    #[test]
    fn a_volume_moves_only_if_that_evens_the_load() {
        let cases: [(_, [&[u64]; 2], _); 5] = [
            ("two busy volumes", [&[900, 400, 300], &[]], Some(10)),
            ("one busy volume", [&[900, 0], &[]], None),
            ("idle volumes", [&[5, 5], &[]], None),
            ("nearly even", [&[500, 500], &[400]], None),
            ("the smaller fits", [&[800, 400], &[300]], Some(11)),
        ];
        for (name, loads, expected) in cases {
            assert_eq!([1, 2].map(|me| relieve(me, &servers(loads))), [None, expected], "{name}");
        }
    }
}

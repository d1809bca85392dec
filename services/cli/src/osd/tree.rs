//! The CRUSH tree that `cuttle osd tree` shows.

use std::collections::BTreeMap;

use cuttle_model::Level;
use serde::Serialize;

use super::{state, weight_size};
use crate::output::{self, percent};
use crate::view::Osd;

/// A node of the CRUSH tree.
#[derive(Serialize)]
pub struct Bucket<'a> {
    level: &'static str,
    name: &'a str,
    weight_mib: u64,
    capacity_bytes: u64,
    used_bytes: u64,
    buckets: Vec<Bucket<'a>>,
    osds: Vec<&'a Osd>,
}

impl<'a> Bucket<'a> {
    /// Sorts `osds` into buckets by the highest of the levels `below` that each of them has.
    pub fn new(level: &'static str, name: &'a str, osds: Vec<&'a Osd>, below: &[Level]) -> Self {
        let total = |of: fn(&Osd) -> u64| osds.iter().fold(0, |sum, osd| of(osd).saturating_add(sum));
        let (mut groups, mut leaves) = (BTreeMap::<_, Vec<_>>::new(), Vec::new());
        for &osd in &osds {
            match below
                .iter()
                .enumerate()
                .rev()
                .find_map(|(at, level)| Some((at, osd.location.get(level.name())?)))
            {
                Some(place) => groups.entry(place).or_default().push(osd),
                None => leaves.push(osd),
            }
        }
        let bucket = |((at, name), osds): ((usize, &'a String), _)| {
            Self::new(below[at].name(), name, osds, &below[..at])
        };
        Self {
            level,
            name,
            weight_mib: total(|osd| osd.weight_mib),
            capacity_bytes: total(|osd| osd.capacity_bytes),
            used_bytes: total(|osd| osd.used_bytes),
            buckets: groups.into_iter().map(bucket).collect(),
            osds: leaves,
        }
    }

    pub fn table(&self) -> String {
        let mut rows = vec![self.row(self.name.into())];
        self.add_children("", &mut rows);
        output::table(["NAME", ">WEIGHT", ">USE", "STATE"], rows)
    }

    fn row(&self, label: String) -> [String; 4] {
        [label, weight_size(self.weight_mib), percent(self.used_bytes, self.capacity_bytes), String::new()]
    }

    fn add_children(&self, indent: &str, rows: &mut Vec<[String; 4]>) {
        let mut left = self.buckets.len() + self.osds.len();
        let mut branch = || {
            left -= 1;
            if left == 0 { ("└─", "  ") } else { ("├─", "│ ") }
        };
        for bucket in &self.buckets {
            let (twig, stem) = branch();
            rows.push(bucket.row(format!("{indent}{twig} {} {}", bucket.level, bucket.name)));
            bucket.add_children(&format!("{indent}{stem} "), rows);
        }
        for osd in &self.osds {
            let label = format!("{indent}{} osd.{} ({})", branch().0, osd.id, osd.class);
            rows.push([
                label,
                weight_size(osd.weight_mib),
                percent(osd.used_bytes, osd.capacity_bytes),
                state(osd),
            ]);
        }
    }
}

#[cfg(test)]
mod tests {
    use cuttle_client::proto as v1;

    use super::*;

    #[test]
    fn the_tree_skips_the_levels_that_an_osd_lacks() {
        let osd = |id, place: &[(&str, &str)]| {
            let location =
                place.iter().map(|&(level, name)| v1::Bucket { level: level.into(), name: name.into() });
            let osd = v1::Osd {
                location: location.collect(),
                class: "ssd".into(),
                weight: 1024,
                ..Default::default()
            };
            Osd::from(v1::OsdStatus { id, osd: Some(osd), ..Default::default() })
        };
        let zoned = [("host", "b"), ("zone", "z")];
        let osds = [osd(0, &[("host", "a")]), osd(1, &zoned), osd(2, &zoned)];
        let table = Bucket::new("root", "cluster", osds.iter().collect(), &Level::ALL[1..]).table();
        let expected = [
            "cluster                3 GiB   0%",
            "├─ host a              1 GiB   0%",
            "│  └─ osd.0 (ssd)      1 GiB   0%  down",
            "└─ zone z              2 GiB   0%",
            "   └─ host b           2 GiB   0%",
            "      ├─ osd.1 (ssd)   1 GiB   0%  down",
            "      └─ osd.2 (ssd)   1 GiB   0%  down",
        ];
        assert_eq!(table.lines().skip(1).collect::<Vec<_>>(), expected);
    }
}

use cuttle_model::limits::VALUE_BYTES_MAX;
use proptest::prelude::*;

use super::*;
use crate::spec::{LABEL_BYTES_MAX, LABELS_MAX};
use crate::{LAYERS_MAX, NAME_BYTES_MAX, NewSnapshot, NewVolume, SIZE_MAX, SNAPSHOTS_MAX};

fn decode(value: impl Into<Bytes>, holder: Vec<u8>) -> Result<VolumeInfo, VolumeError> {
    let record = v1::Record {
        value: value.into(),
        holding: Some(v1::Holding { pool: 1, namespace: 9 }),
        attachments: vec![v1::Attachment { generation: 4, holder: holder.into() }],
        ..v1::Record::default()
    };
    VolumeInfo::decode(&Place::live("a"), &record, &ClusterMap::default())
}

fn stored(info: &VolumeInfo) -> Bytes {
    let Kind::Put(put) = info.put() else { panic!("not a put") };
    put.value
}

fn with_snapshot() -> VolumeInfo {
    let mut info = NewVolume::new("a", 1).planned(PoolId(1), 0);
    info.add_snapshot(&NewSnapshot::new("a", "s"), 7).unwrap();
    info
}

#[test]
fn the_stored_form_never_changes() {
    let value = stored(&NewVolume::new("a", 4096).label("k", "v").planned(PoolId(1), 7));
    assert_eq!(value, &b"\x08\x01\x10\x80\x20\x18\x01\x22\x06\x0a\x01k\x12\x01v\x30\x07"[..]);
    let info = decode(value, Vec::new()).unwrap();
    assert_eq!((info.size, info.never_formatted, &*info.labels["k"], info.created), (4096, true, "v", 7));

    let layout = b"\x42\x10\x0a\x00\x0a\x06\x08\x01\x10\x00\x18\x01\x10\x01\x18\x01\x28\x01";
    let snapshot = b"\x4a\x09\x0a\x01s\x18\x01\x20\x07\x28\x01";
    let expected = [&b"\x08\x03\x10\x01\x18\x01"[..], layout, snapshot, b"\x58\x01\x60\x01"].concat();
    assert_eq!(stored(&with_snapshot()), expected);
    assert_eq!(stored(&decode(expected.clone(), Vec::new()).unwrap()), expected);
}

#[test]
fn a_newer_format_is_refused_rather_than_rewritten_without_its_fields() {
    let value = v1::VolumeRecord { format: FORMAT + 1, size: 1, ..Default::default() }.encode_to_vec();
    assert!(matches!(decode(value, Vec::new()), Err(VolumeError::NewerFormat { .. })));
}

#[test]
fn a_record_at_every_limit_fits_the_monitors() {
    let long = |index: usize, length: usize| format!("{index:0length$}");
    let origin = long(0, NAME_BYTES_MAX);
    let mut info = NewVolume::new("a", SIZE_MAX).from_snapshot(&origin, &origin).planned(PoolId(1), 1 << 32);
    info.labels = (0..LABELS_MAX).map(|index| (long(index, 500), long(0, LABEL_BYTES_MAX - 501))).collect();
    let (big, link) = (1 << 27, Some(1 << 27));
    let layer = v1::VolumeLayer { id: big, parent: link, tag: big, overlay: link, cloned: true };
    let base = v1::VolumeBase { pool: 1000, namespace: big, tag: big, overlay: link };
    for index in 0..SNAPSHOTS_MAX {
        let new = NewSnapshot::new("a", long(index, NAME_BYTES_MAX)).outlives_volume(true);
        info.add_snapshot(&new, 1 << 32).unwrap();
    }
    let refused = info.add_snapshot(&NewSnapshot::new("a", "more"), 0);
    assert!(matches!(refused, Err(VolumeError::TooManySnapshots { .. })));
    let extra = LAYERS_MAX * (layer.encoded_len().max(base.encoded_len()) + 2);
    assert!(stored(&info).len() + extra < VALUE_BYTES_MAX);
}

#[test]
fn only_our_own_keys_name_a_place() {
    for place in [Place::live("a"), Place { name: "a".into(), trash: Some(Namespace(7)) }] {
        assert_eq!(Place::parse(&place.key()), Some(place));
    }
    for key in ["volume/a/b", "trash/a", "trash/a/07", "trash//7", "other/a"] {
        assert_eq!(Place::parse(key), None, "{key}");
    }
}

proptest! {
    #[test]
    fn any_record_is_refused_or_usable(tail: Vec<u8>, keep in 0..=4_usize, holder: Vec<u8>) {
        if let Ok(info) = decode([&b"\x08\x01\x10\x01"[..keep], &tail].concat(), holder.clone()) {
            prop_assert!((1..=SIZE_MAX).contains(&info.size));
        }
        let info = decode(&b"\x08\x01\x10\x01"[..], holder).unwrap();
        prop_assert_eq!(info.attachments.first().or(info.worker.as_ref()).unwrap().generation.0, 4);
    }

    #[test]
    fn a_garbled_layout_is_refused_or_keeps_its_snapshots(edits in prop::collection::vec((0..39_usize, 0..4_u8), 1..4)) {
        let mut value = stored(&with_snapshot()).to_vec();
        edits.into_iter().for_each(|(at, byte)| value[at] = byte);
        if let Ok(mut info) = decode(value, Vec::new()) {
            info.tidy();
            prop_assert!(info.snapshots.iter().all(|snapshot| !info.stack(snapshot.layer).is_empty()));
            prop_assert!(decode(stored(&info), Vec::new()).is_ok());
        }
    }
}

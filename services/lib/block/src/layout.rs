//! The tree of a volume's layers. Performs no I/O.
//!
//! Invariant: only the head takes writes, and what any other layer shows, together with those below it,
//! never changes. A layer that a clone may read keeps its objects' names too.
//!
//! A layer's id is how the record refers to it, and its tag names its objects. They differ after a merge,
//! in which a layer takes over its parent's objects.

use std::collections::BTreeSet;
use std::ops::Deref;

use cuttle_proto::v1;

/// The layers of one volume, counting those that it shares with its origin.
pub const LAYERS_MAX: usize = 256;
/// Far beyond any real count, and far from overflowing.
const ID_MAX: u64 = 1 << 60;

#[derive(Clone, Debug, PartialEq)]
pub struct Layout(v1::VolumeLayout);

impl Eq for Layout {}

impl Default for Layout {
    fn default() -> Self {
        Self(v1::VolumeLayout {
            layers: vec![v1::VolumeLayer::default()],
            head: Some(0),
            ..Default::default()
        })
    }
}

impl Deref for Layout {
    type Target = v1::VolumeLayout;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl Layout {
    /// That of a new clone, unless it would have too many layers.
    pub fn over(base: Vec<v1::VolumeBase>, warrant: u64) -> Option<Self> {
        Self::checked(v1::VolumeLayout { base, warrant, ..Self::default().0 })
    }

    pub fn checked(stored: v1::VolumeLayout) -> Option<Self> {
        let (layout, mut ids, mut tags) = (Self(stored), BTreeSet::new(), BTreeSet::new());
        let is_placed = |layer: &v1::VolumeLayer| {
            layer.parent.map_or(ids.is_empty(), |parent| ids.contains(&parent))
                && layer.id <= layout.last_id
                && ids.insert(layer.id)
        };
        let is_valid = layout.layers.len() + layout.base.len() <= LAYERS_MAX
            && layout.last_id < ID_MAX
            && layout.layers.iter().all(is_placed)
            && layout.tags().all(|tag| tag <= layout.last_id && tags.insert(tag))
            && layout.head.is_none_or(|head| ids.contains(&head) && layout.children(head).count() == 0);
        is_valid.then_some(layout)
    }

    pub fn encode(&self) -> v1::VolumeLayout {
        self.0.clone()
    }

    /// A layer and its ancestors, from the top down.
    pub fn chain(&self, id: u64) -> impl Iterator<Item = &v1::VolumeLayer> {
        std::iter::successors(self.layer(id), |layer| self.layer(layer.parent?))
    }

    pub fn is_frozen(&self, id: u64) -> bool {
        self.layer(id).is_some() && self.head != Some(id)
    }

    pub fn is_cloned(&self) -> bool {
        self.layers.iter().any(|layer| layer.cloned)
    }

    /// The tags whose objects are needed.
    pub fn tags(&self) -> impl Iterator<Item = u64> {
        self.layers.iter().map(|layer| layer.tag).chain(self.overlays()).chain(self.flattening)
    }

    pub fn overlays(&self) -> impl Iterator<Item = u64> {
        self.layers.iter().filter_map(|layer| layer.overlay)
    }

    /// Returns a frozen layer that shows what the head does, unless there is no room for another.
    pub fn freeze(&mut self, has_writer: bool) -> Option<u64> {
        let head = self.layer(self.head?)?;
        if self.pristine && head.parent.is_some() {
            return head.parent;
        }
        let frozen = head.id;
        self.branch(frozen)?;
        self.0.pristine = !has_writer;
        Some(frozen)
    }

    /// Starts an empty head on a layer, unless there is no room for another.
    pub fn branch(&mut self, parent: u64) -> Option<()> {
        let id = self.allocate()?;
        self.0.layers.push(v1::VolumeLayer { id, parent: Some(parent), tag: id, ..Default::default() });
        (self.0.head, self.0.pristine) = (Some(id), true);
        Some(())
    }

    /// Notes that a writer opens the volume. Returns whether that is news.
    pub fn soil(&mut self) -> bool {
        std::mem::take(&mut self.0.pristine)
    }

    /// Lets everything go that neither a snapshot nor a clone needs.
    pub fn behead(&mut self) {
        (self.0.head, self.0.flattening, self.0.littered) = (None, None, true);
    }

    /// Keeps a layer and its ancestors as they are, for a clone.
    pub fn pin(&mut self, id: u64) {
        let chain: Vec<_> = self.chain(id).map(|layer| layer.id).collect();
        self.0.layers.iter_mut().for_each(|layer| layer.cloned |= chain.contains(&layer.id));
    }

    /// Undoes [`Self::pin`] for the tags that no clone reads.
    pub fn unpin(&mut self, is_read: impl Fn(u64) -> bool) {
        self.0.layers.iter_mut().for_each(|layer| layer.cloned &= is_read(layer.tag));
    }

    /// Returns the tag to which the base is to be copied, unless there is no room for another layer.
    pub fn start_flattening(&mut self) -> Option<u64> {
        self.0.flattening = Some(self.flattening.or_else(|| self.allocate())?);
        self.flattening
    }

    /// Puts the copy in the place of the base.
    pub fn finish_flattening(&mut self) {
        if let Some(id) = self.0.flattening.take() {
            self.0.layers.iter_mut().take(1).for_each(|root| root.parent = Some(id));
            self.0.layers.insert(0, v1::VolumeLayer { id, tag: id, ..Default::default() });
            (self.0.base, self.0.warrant) = Default::default();
        }
    }

    /// Drops the layers that nothing needs, and starts to merge each that only one child needs.
    /// Returns whether anything changed.
    pub fn tidy(&mut self, snapshots: &[u64]) -> bool {
        let (count, head) = (self.layers.len(), self.head);
        let is_unused = |layer: &v1::VolumeLayer| {
            !layer.cloned && head != Some(layer.id) && !snapshots.contains(&layer.id)
        };
        for index in (0..count).rev() {
            let layer = self.layers[index];
            if is_unused(&layer) && self.children(layer.id).count() == 0 {
                self.0.layers.remove(index);
                self.0.littered = true;
            }
        }
        let heir = |layer: &v1::VolumeLayer| {
            let mut children = self.children(layer.id);
            children.next().filter(|child| is_unused(layer) && !child.cloned && children.next().is_none())
        };
        // In a run of such layers the lowest goes first, so that no data is moved twice.
        let merges: Vec<_> = (self.layers.iter())
            .filter(|layer| layer.parent.and_then(|parent| heir(self.layer(parent)?)).is_none())
            .filter_map(|layer| Some((*layer, *heir(layer)?)))
            .filter(|(parent, child)| parent.overlay.or(child.overlay).is_none())
            .collect();
        for (parent, child) in merges {
            self.0.pristine &= head != Some(child.id);
            self.0.layers.retain(|layer| layer.id != parent.id);
            for layer in self.0.layers.iter_mut().filter(|layer| layer.id == child.id) {
                (layer.parent, layer.tag, layer.overlay) = (parent.parent, parent.tag, Some(child.tag));
            }
        }
        self.layers.len() != count
    }

    /// Ends the merges whose overlays have no objects left. Returns whether there were any.
    pub fn finish_merges(&mut self, drained: &[u64]) -> bool {
        let finish = |layer: &mut v1::VolumeLayer| layer.overlay.take_if(|tag| drained.contains(tag));
        self.0.layers.iter_mut().filter_map(finish).count() > 0
    }

    pub fn finish_sweeping(&mut self) {
        self.0.littered = false;
    }

    fn layer(&self, id: u64) -> Option<&v1::VolumeLayer> {
        self.layers.iter().find(|layer| layer.id == id)
    }

    fn children(&self, id: u64) -> impl Iterator<Item = &v1::VolumeLayer> {
        self.layers.iter().filter(move |layer| layer.parent == Some(id))
    }

    fn allocate(&mut self) -> Option<u64> {
        (self.layers.len() + self.base.len() < LAYERS_MAX).then(|| {
            self.0.last_id += 1;
            self.last_id
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Layers 0, 1 and 2 under the head, 3.
    fn line() -> Layout {
        let mut layout = Layout::default();
        assert_eq!([(); 3].map(|()| layout.freeze(true).unwrap()), [0, 1, 2]);
        layout
    }

    #[test]
    fn only_layers_that_nothing_needs_are_dropped_or_merged() {
        let changed = |change: fn(&mut Layout)| {
            let mut layout = line();
            change(&mut layout);
            layout
        };
        let cases = [
            // Name, layout, snapshots, and the tags afterwards, with overlays last.
            ("all are needed", line(), vec![0, 1, 2], vec![0, 1, 2, 3]),
            ("one in the middle", line(), vec![0, 2], vec![0, 1, 3, 2]),
            ("a run goes from the bottom", line(), vec![], vec![0, 2, 3, 1]),
            ("two apart", line(), vec![1], vec![0, 2, 1, 3]),
            ("a clone reads them", changed(|layout| layout.pin(1)), vec![], vec![0, 1, 2, 3]),
            ("rolled back", changed(|layout| layout.branch(0).unwrap()), vec![0], vec![0, 4]),
            ("a fork", changed(|layout| layout.branch(0).unwrap()), vec![1], vec![0, 1, 4]),
            ("deleted", changed(Layout::behead), vec![0], vec![0]),
        ];
        for (name, mut layout, snapshots, expected) in cases {
            layout.tidy(&snapshots);
            assert_eq!(layout.tags().collect::<Vec<_>>(), expected, "{name}");
            assert!(Layout::checked(layout.encode()).is_some(), "{name}");
        }
    }

    #[test]
    fn snapshots_of_an_untouched_volume_share_a_layer_and_others_end_at_the_limit() {
        let mut layout = Layout::default();
        assert!((0..2 * LAYERS_MAX).all(|_| layout.freeze(false) == Some(0)));
        assert!(layout.soil());
        assert_eq!((0..2 * LAYERS_MAX).filter_map(|_| layout.freeze(true)).count(), LAYERS_MAX - 2);
    }
}

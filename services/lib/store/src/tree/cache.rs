//! Recently used pages by address, evicted by the clock algorithm.

use rustc_hash::FxHashMap;

use crate::format::page::Page;

pub struct Cache {
    places: FxHashMap<u64, usize>,
    slots: Vec<Option<Slot>>,
    vacant: Vec<usize>,
    hand: usize,
    pages_max: usize,
}

struct Slot {
    address: u64,
    page: Page,
    used: bool,
}

impl Cache {
    pub fn new(pages_max: usize) -> Self {
        Self {
            places: FxHashMap::default(),
            slots: Vec::new(),
            vacant: Vec::new(),
            hand: 0,
            pages_max: pages_max.max(1),
        }
    }

    pub fn get(&mut self, address: u64) -> Option<Page> {
        let slot = self.slots[*self.places.get(&address)?].as_mut()?;
        slot.used = true;
        Some(slot.page.clone())
    }

    pub fn insert(&mut self, address: u64, page: Page) {
        self.remove(address);
        while self.vacant.is_empty() && self.slots.len() == self.pages_max {
            self.hand = (self.hand + 1) % self.slots.len();
            if let Some(slot) = &mut self.slots[self.hand]
                && !std::mem::take(&mut slot.used)
            {
                let victim = slot.address;
                self.remove(victim);
            }
        }
        let place = self.vacant.pop().unwrap_or_else(|| {
            self.slots.push(None);
            self.slots.len() - 1
        });
        self.slots[place] = Some(Slot { address, page, used: false });
        self.places.insert(address, place);
    }

    pub fn remove(&mut self, address: u64) {
        if let Some(place) = self.places.remove(&address) {
            self.slots[place] = None;
            self.vacant.push(place);
        }
    }
}

//! An application that uses a few windows of a volume, one call after another, through any of its handles.
//!
//! Invariant: it has been in each state of its history in turn, so a snapshot must hold exactly one of them.

use std::sync::Mutex;

use bytes::Bytes;
use cuttle_model::limits::STRIPE_BYTES;
use cuttle_proto::ranges::Ranges;

use super::cluster::roll;
use crate::{Comparison, IoError, Volume};

pub const LANES: usize = 2;
/// Enough for a discard to list the volume's objects.
pub const VOLUME_BYTES: u64 = 40 * STRIPE_BYTES;
const WINDOWS: usize = 3;
const WINDOW_BYTES: u64 = 2048;

/// What one lane's windows hold.
pub type State = [Bytes; WINDOWS];

pub struct Lane {
    index: usize,
    /// The states so far, and whether the last is still being written.
    history: Mutex<(Vec<State>, bool)>,
}

/// Each window spans two blocks. The lanes share the stripes of all but their last.
fn window_start(lane: usize, window: usize) -> u64 {
    let stripe = if window == WINDOWS - 1 { window + lane } else { window };
    stripe as u64 * STRIPE_BYTES + 3072 + 8192 * lane as u64
}

pub fn blank() -> [State; LANES] {
    std::array::from_fn(|_| std::array::from_fn(|_| vec![0; WINDOW_BYTES as usize].into()))
}

pub async fn read_all(volume: &Volume) -> [State; LANES] {
    let mut states = blank();
    for (lane, window) in (0..LANES * WINDOWS).map(|index| (index / WINDOWS, index % WINDOWS)) {
        states[lane][window] = volume.read(window_start(lane, window), WINDOW_BYTES).await.unwrap();
    }
    states
}

impl Lane {
    pub fn new(index: usize, state: State) -> Self {
        Self { index, history: Mutex::new((vec![state], false)) }
    }

    pub fn state(&self) -> State {
        self.history.lock().unwrap().0.last().unwrap().clone()
    }

    /// The place in the history of the last call that has returned.
    pub fn acknowledged(&self) -> usize {
        let (states, is_writing) = &*self.history.lock().unwrap();
        states.len() - 1 - usize::from(*is_writing)
    }

    pub fn states_since(&self, first: usize) -> Vec<State> {
        self.history.lock().unwrap().0[first..].to_vec()
    }

    pub async fn step(&self, handles: &[Volume]) {
        let (volume, window) = (&handles[roll(handles.len() as u64) as usize], roll(WINDOWS as u64) as usize);
        let unit = [1, 512][roll(2) as usize];
        let from = roll(WINDOW_BYTES / unit) * unit;
        let length = (1 + roll((WINDOW_BYTES - from) / unit)) * unit;
        let (offset, part) =
            (window_start(self.index, window) + from, from as usize..(from + length) as usize);
        let mut state = self.state();
        let old = state[window].slice(part.clone());
        let action = if volume.is_read_only() { roll(2) } else { roll(10) };
        match action {
            0 => return assert!(volume.read(offset, length).await.unwrap() == old, "a read at {offset}"),
            1 => {
                let data: Ranges = volume.allocated(0, VOLUME_BYTES).await.unwrap().into_iter().collect();
                let mut holes = Ranges::from(offset..offset + length).without(&data).to_wire().into_iter();
                let is_zero = |start: u64, count| {
                    old[(start - offset) as usize..][..count].iter().all(|&byte| byte == 0)
                };
                return assert!(
                    holes.all(|hole| is_zero(hole.offset, hole.length as usize)),
                    "a hole at {offset}"
                );
            }
            _ => {}
        }
        let is_whole = action == 2 && window == WINDOWS - 1;
        let data = Bytes::from(vec![if action < 5 { 0 } else { 1 + roll(255) as u8 }; length as usize]);
        let mut bytes = if is_whole { vec![0; WINDOW_BYTES as usize] } else { state[window].to_vec() };
        bytes[part].copy_from_slice(&data);
        state[window] = bytes.into();
        self.history.lock().map(|mut history| (history.0.push(state), history.1 = true)).unwrap();
        let stripe = offset / STRIPE_BYTES * STRIPE_BYTES;
        let mut outcome = match action {
            2 if is_whole && self.index == LANES - 1 => volume.discard(stripe, VOLUME_BYTES - stripe).await,
            2 if is_whole => volume.discard(stripe, STRIPE_BYTES).await,
            2..5 => volume.discard(offset, length).await,
            5 | 6 => swap(volume, offset, &old, data.clone()).await,
            _ => volume.write(offset, data.clone()).await,
        };
        // Only the discard of a part of a sector needs space.
        while matches!(outcome, Err(IoError::NoSpace { .. })) && (action >= 5 || unit == 1 && !is_whole) {
            outcome = volume.write(offset, data.clone()).await;
        }
        outcome.unwrap();
        self.history.lock().unwrap().1 = false;
    }
}

async fn swap(volume: &Volume, offset: u64, old: &[u8], data: Bytes) -> Result<(), IoError> {
    let (mut wrong, at) = (old.to_vec(), roll(old.len() as u64));
    wrong[at as usize] ^= 1;
    assert_eq!(volume.compare_and_write(offset, &wrong, data.clone()).await?, Comparison::Differs { at });
    assert_eq!(volume.compare_and_write(offset, old, data).await?, Comparison::Written);
    Ok(())
}

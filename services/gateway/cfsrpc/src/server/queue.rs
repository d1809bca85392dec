//! Gives a fixed number of workers to users in turn, however many connections each has.
//!
//! A connection has one task in each queue at most, so the listener's limit bounds them.

use std::collections::{HashMap, VecDeque};
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use cuttle_accounts::UserId;
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout};

use super::csda::Csda;

/// How long a worker waits for a slow peer before it serves others.
const PEER_PATIENCE: Duration = Duration::from_millis(50);

pub struct Queue {
    began: Instant,
    state: Mutex<State>,
}

struct State {
    idle: usize,
    /// The users who wait, in the order of their turns.
    order: VecDeque<UserId>,
    tasks: HashMap<UserId, VecDeque<oneshot::Sender<Worker>>>,
    waiting: usize,
    csda: Csda,
}

/// Goes to the next in turn when it is dropped.
struct Worker(Option<Arc<Queue>>);

/// One task's hold on a worker.
pub struct Turn {
    queue: Arc<Queue>,
    user: UserId,
    worker: Option<Worker>,
}

impl Queue {
    pub fn new(workers: usize, chunk_sizes: RangeInclusive<u64>) -> Arc<Self> {
        let csda = Csda::new(workers, chunk_sizes);
        let state = State { idle: workers, order: VecDeque::new(), tasks: HashMap::new(), waiting: 0, csda };
        Arc::new(Self { began: Instant::now(), state: Mutex::new(state) })
    }

    pub fn chunk_size(&self) -> u64 {
        self.state.lock().csda.size()
    }

    pub async fn turn(self: &Arc<Self>, user: UserId) -> Turn {
        Turn { worker: Some(self.worker(user).await), queue: self.clone(), user }
    }

    async fn worker(self: &Arc<Self>, user: UserId) -> Worker {
        let granted = {
            let state = &mut *self.state.lock();
            state.csda.observe(self.began.elapsed(), state.waiting);
            if state.idle > 0 {
                state.idle -= 1;
                return Worker(Some(self.clone()));
            }
            let ((grant, granted), tasks) = (oneshot::channel(), state.tasks.entry(user).or_default());
            state.order.extend(tasks.is_empty().then_some(user));
            tasks.push_back(grant);
            state.waiting += 1;
            granted
        };
        granted.await.expect("the queue outlives its tasks, and drops none")
    }
}

impl State {
    fn next(&mut self) -> Option<oneshot::Sender<Worker>> {
        let Some(user) = self.order.pop_front() else {
            self.idle += 1;
            return None;
        };
        let mut tasks = self.tasks.remove(&user).expect("a user in the order has tasks");
        let task = tasks.pop_front();
        if !tasks.is_empty() {
            self.tasks.insert(user, tasks);
            self.order.push_back(user);
        }
        self.waiting -= 1;
        task
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        let Some(queue) = self.0.take() else { return };
        loop {
            let Some(task) = queue.state.lock().next() else { return };
            match task.send(Worker(Some(queue.clone()))) {
                Ok(()) => return,
                Err(mut unwanted) => unwanted.0 = None,
            }
        }
    }
}

impl Turn {
    /// Waits for the peer. If that is slow, the worker serves others meanwhile.
    pub async fn wait_for_peer<T>(&mut self, peer: impl Future<Output = T>) -> T {
        let mut peer = std::pin::pin!(peer);
        if let Ok(done) = timeout(PEER_PATIENCE, &mut peer).await {
            return done;
        }
        self.worker = None;
        let done = peer.await;
        self.worker = Some(self.queue.worker(self.user).await);
        done
    }
}

#[cfg(test)]
mod tests {
    use futures::future::{join_all, pending};
    use futures::{FutureExt, poll};

    use super::*;

    #[tokio::test]
    async fn users_take_turns_however_many_tasks_each_has() {
        let (queue, served) = (Queue::new(1, 1..=1), Mutex::new(Vec::new()));
        let first = queue.turn(UserId(0)).await;
        let task = |user| queue.turn(UserId(user)).map(|turn| served.lock().push(turn.user.0));
        let mut gone = task(9).boxed();
        let mut all = join_all([1, 1, 1, 2, 3, 3].map(task));
        assert!(poll!(&mut gone).is_pending() && poll!(&mut all).is_pending());
        drop((gone, first));
        all.await;
        assert_eq!(*served.lock(), [1, 2, 3, 1, 3, 1]);
        assert_eq!(queue.state.lock().idle, 1);
    }

    #[tokio::test]
    async fn a_silent_peer_does_not_keep_its_worker() {
        let queue = Queue::new(1, 1..=1);
        let mut silent = queue.turn(UserId(1)).await;
        let next = tokio::select! {
            next = queue.turn(UserId(2)) => next.user,
            user = silent.wait_for_peer(pending()) => user,
        };
        assert_eq!(next, UserId(2));
    }
}

//! A set that remembers only its newest members.

use std::collections::{HashSet, VecDeque};
use std::hash::Hash;

const CAPACITY: usize = 50_000;

pub struct Recent<T> {
    members: HashSet<T>,
    oldest_first: VecDeque<T>,
}

impl<T> Default for Recent<T> {
    fn default() -> Self {
        Self { members: HashSet::new(), oldest_first: VecDeque::new() }
    }
}

impl<T: Clone + Eq + Hash> Recent<T> {
    pub fn insert(&mut self, member: T) {
        if self.members.insert(member.clone()) {
            self.oldest_first.push_back(member);
        }
        if self.oldest_first.len() > CAPACITY
            && let Some(oldest) = self.oldest_first.pop_front()
        {
            self.members.remove(&oldest);
        }
    }

    pub fn contains(&self, member: &T) -> bool {
        self.members.contains(member)
    }
}

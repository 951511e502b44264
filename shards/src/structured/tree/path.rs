//! A position in a tree: a copy of each node from the root to one leaf, with a cell index in each.
//! Nodes have no links to parents or siblings, so every scan and change uses a path.

use super::node::{Cell, Node};
use super::pages::{Page, ROOT};
use crate::structured::{Invalid, ValueReader};

pub(super) struct PathStep {
    pub page: Page,
    pub node: Node,
    pub index: usize,
}

impl PathStep {
    pub fn cell(&self) -> Result<Cell<'_>, Invalid> {
        self.node.cell(self.index)
    }

    /// The offset in the whole value at which the current cell ends.
    pub fn cell_end(&self) -> Result<usize, Invalid> {
        Ok(Node::offset(self.page) + self.node.span(self.index)?.end)
    }

    pub fn is_last(&self) -> bool {
        self.index + 1 >= self.node.len()
    }

    /// The first cell of the child that the current cell points to.
    fn descend<S: ValueReader>(&self, source: &mut S) -> Result<Self, S::Error> {
        let (page, node) = self.node.child(source, self.index)?;
        Ok(Self {
            page,
            node,
            index: 0,
        })
    }
}

pub(super) struct Path {
    /// The root comes first.
    pub branches: Vec<PathStep>,
    pub leaf: PathStep,
}

impl Path {
    /// The position that `key` has or would have, and whether it is there.
    pub fn seek<S: ValueReader>(source: &mut S, key: &[u8]) -> Result<(Self, bool), S::Error> {
        let mut branches = Vec::new();
        let mut step = PathStep {
            page: ROOT,
            node: Node::load(source, ROOT)?,
            index: 0,
        };
        loop {
            let (index, found) = step.node.search(key)?;
            if step.node.level() == 0 {
                let leaf = PathStep { index, ..step };
                return Ok((Self { branches, leaf }, found));
            }
            step.index = if found {
                index
            } else {
                index.saturating_sub(1)
            };
            let child = step.descend(source)?;
            branches.push(step);
            step = child;
        }
    }

    /// Moves to the next leaf if the current leaf is exhausted. Returns false if no entry is left.
    pub fn advance_to_entry<S: ValueReader>(&mut self, source: &mut S) -> Result<bool, S::Error> {
        if self.leaf.index < self.leaf.node.len() {
            return Ok(true);
        }
        let Some(depth) = self.branches.iter().rposition(|step| !step.is_last()) else {
            return Ok(false);
        };
        self.branches.truncate(depth + 1);
        self.branches[depth].index += 1;
        let mut step = self.branches[depth].descend(source)?;
        while step.node.level() > 0 {
            let child = step.descend(source)?;
            self.branches.push(step);
            step = child;
        }
        self.leaf = step;
        Ok(true)
    }
}

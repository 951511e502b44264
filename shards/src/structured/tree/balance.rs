//! Stores a changed leaf, splitting and merging nodes up its path. Afterwards every node fits
//! its page, only the root can be empty, and the first key of every branch is empty.

use super::node::{CAPACITY_BYTES, Cell, Node};
use super::pages::{self, ROOT};
use super::path::{Path, PathStep};
use crate::structured::{Invalid, ValueWriter, require};

/// A node that shrinks below this joins a sibling, if the two fit in one page.
const MERGE_BELOW_BYTES: usize = CAPACITY_BYTES / 2;

/// Stores a path whose leaf has a new or a larger cell at its index.
pub(super) fn store_grown<S: ValueWriter>(sink: &mut S, path: Path) -> Result<(), S::Error> {
    let Path {
        mut branches,
        leaf: mut step,
    } = path;
    let is_appending = step.is_last() && branches.iter().all(PathStep::is_last);
    while !step.node.fits() {
        // Ascending inserts never return to the left node, so leave that node full.
        let cut = if is_appending {
            step.node.len() - 1
        } else {
            middle(&step.node)?
        };
        let (left, separator, right) = split(&step.node, cut)?;
        let mut parent = match branches.pop() {
            Some(parent) => {
                left.store(sink, step.page)?;
                parent
            }
            None => root_above(sink, &left)?,
        };
        let link = right.store_new(sink)?.link();
        parent.index += 1;
        parent
            .node
            .insert(parent.index, Cell::branch(&separator, &link))?;
        step = parent;
    }
    step.node.store(sink, step.page)
}

/// The first cell index at which a split makes the larger half as small as possible.
fn middle(node: &Node) -> Result<usize, Invalid> {
    let mut left_bytes = 0;
    for index in 0..node.len() {
        let cell_bytes = node.cell(index)?.bytes();
        if 2 * left_bytes + cell_bytes >= node.used_bytes() {
            return Ok(index);
        }
        left_bytes += cell_bytes;
    }
    Err(Invalid::NotThisStructure)
}

/// Splits `node` before the cell at `cut`. Returns the left node, the separator key and the right
/// node.
fn split(node: &Node, cut: usize) -> Result<(Node, Vec<u8>, Node), Invalid> {
    require(cut > 0)?;
    let (mut left, mut right) = (Node::new(node.level()), Node::new(node.level()));
    left.append(node, 0..cut)?;
    right.append(node, cut..node.len())?;
    let mut separator = node.cell(cut)?.key.to_vec();
    if node.level() == 0 {
        // The shortest separator gives branches the most children.
        let pairs = node.cell(cut - 1)?.key.iter().zip(&separator);
        let shared_bytes = pairs.take_while(|(left, right)| left == right).count();
        separator.truncate(shared_bytes + 1);
    } else {
        right.set_first_key(&[])?;
    }
    Ok((left, separator, right))
}

/// Stores `child`, which was the root, on a new page, and returns a new root above it.
fn root_above<S: ValueWriter>(sink: &mut S, child: &Node) -> Result<PathStep, S::Error> {
    let level = child.level().checked_add(1);
    let mut node = Node::new(level.ok_or(Invalid::NotThisStructure)?);
    node.push(Cell::branch(&[], &child.store_new(sink)?.link()))?;
    Ok(PathStep {
        page: ROOT,
        node,
        index: 0,
    })
}

/// Stores a path whose leaf has lost a cell or has a smaller one.
pub(super) fn store_shrunk<S: ValueWriter>(sink: &mut S, path: Path) -> Result<(), S::Error> {
    let Path {
        mut branches,
        leaf: mut step,
    } = path;
    while let Some(mut parent) = branches.pop() {
        if step.node.len() == 0 {
            pages::release(sink, step.page)?;
            parent.node.remove(parent.index)?;
            if parent.index == 0 && parent.node.len() > 0 {
                parent.node.set_first_key(&[])?;
            }
        } else if step.node.used_bytes() >= MERGE_BELOW_BYTES || !merge(sink, &mut parent, &step)? {
            return step.node.store(sink, step.page);
        }
        step = parent;
    }
    // A root that is a branch keeps two children or more.
    let mut root = step.node;
    while root.level() > 0 && root.len() <= 1 {
        let (page, child) = root.child(sink, 0)?;
        pages::release(sink, page)?;
        root = child;
    }
    root.store(sink, ROOT)
}

/// Merges the node of `step` with a sibling if both fit in one page, and removes the freed page's
/// cell from `parent`. Returns whether it merged.
fn merge<S: ValueWriter>(
    sink: &mut S,
    parent: &mut PathStep,
    step: &PathStep,
) -> Result<bool, S::Error> {
    let before = parent.index.checked_sub(1);
    let after = (!parent.is_last()).then_some(parent.index + 1);
    for index in before.into_iter().chain(after) {
        let (page, node) = parent.node.child(sink, index)?;
        let (own, sibling) = ((step.page, &step.node), (page, &node));
        let ((left_page, left), (right_page, right)) = if index < parent.index {
            (sibling, own)
        } else {
            (own, sibling)
        };
        let right_index = index.max(parent.index);
        let mut first = right.cell(0)?;
        let mut joined_bytes = left.used_bytes() + right.used_bytes();
        if right.level() > 0 {
            first.key = parent.node.cell(right_index)?.key;
            joined_bytes += first.key.len();
        }
        if joined_bytes > CAPACITY_BYTES {
            continue;
        }
        let mut joined = Node::new(left.level());
        joined.append(left, 0..left.len())?;
        joined.push(first)?;
        joined.append(right, 1..right.len())?;
        joined.store(sink, left_page)?;
        pages::release(sink, right_page)?;
        parent.node.remove(right_index)?;
        return Ok(true);
    }
    Ok(false)
}

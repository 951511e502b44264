//! Which CPUs a thread may run on, and which it runs on now. Only Linux tells or lets a thread choose.

#[cfg(target_os = "linux")]
mod system {
    use std::io;

    use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

    /// The CPUs that this process may run on. The calling thread may itself be pinned to fewer, so the
    /// main thread is asked too.
    pub(crate) fn allowed_cpus() -> Vec<usize> {
        let sets = [None, Some(rustix::process::getpid())].map(sched_getaffinity);
        let is_allowed = |&cpu: &usize| sets.iter().flatten().any(|set| set.is_set(cpu));
        (0..CpuSet::MAX_CPU).filter(is_allowed).collect()
    }

    /// Confines the calling thread to `cpus`.
    pub(crate) fn confine_to(cpus: &[usize]) -> io::Result<()> {
        let mut set = CpuSet::new();
        cpus.iter().for_each(|&cpu| set.set(cpu));
        Ok(sched_setaffinity(None, &set)?)
    }

    #[inline]
    pub(crate) fn current_cpu() -> Option<usize> {
        Some(rustix::thread::sched_getcpu())
    }
}

#[cfg(not(target_os = "linux"))]
mod system {
    use std::io;

    pub(crate) fn allowed_cpus() -> Vec<usize> {
        (0..std::thread::available_parallelism().map_or(1, usize::from)).collect()
    }

    /// Leaves the calling thread's place to the scheduler.
    pub(crate) fn confine_to(_: &[usize]) -> io::Result<()> {
        Ok(())
    }

    pub(crate) fn current_cpu() -> Option<usize> {
        None
    }
}

pub(crate) use system::{allowed_cpus, confine_to, current_cpu};

//! Tells the operating system how to schedule the threads of a job that has more workers than cores.

/// Gives the calling thread Linux's policy `SCHED_BATCH`, under which it does not interrupt another when it wakes up.
///
/// Each message between processes wakes three threads in turn. On a shared core, each would interrupt the one before,
/// and so handle one message at a time. The thread keeps its niceness, and any other policy that the user has chosen.
/// A refusal only costs time, so it is ignored.
#[cfg(target_os = "linux")]
pub fn schedule_as_batch() {
    use thread_priority::NormalThreadSchedulePolicy::{Batch, Other};
    use thread_priority::ThreadSchedulePolicy::Normal;
    use thread_priority::{ThreadPriority, set_thread_priority_and_policy, thread_native_id, thread_schedule_policy};

    // The policy can only be set together with a priority from 0 to 99, which stands for a niceness.
    let niceness = rustix::process::getpriority_process(None).ok();
    let mut priorities = (0..100u8).filter_map(|value| value.try_into().ok()).map(ThreadPriority::Crossplatform);
    let unchanged = priorities.find(|priority| niceness.is_some() && priority.to_posix(Normal(Batch)).ok() == niceness);
    if let (Some(priority), Ok(Normal(Other))) = (unchanged, thread_schedule_policy()) {
        let _ = set_thread_priority_and_policy(thread_native_id(), priority, Normal(Batch));
    }
}

/// Other systems have no such policy.
#[cfg(not(target_os = "linux"))]
pub fn schedule_as_batch() {}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use rustix::process::{getpriority_process, setpriority_process};
    use thread_priority::NormalThreadSchedulePolicy::{Batch, Other};
    use thread_priority::ThreadSchedulePolicy::Normal;
    use thread_priority::thread_schedule_policy;

    use super::*;

    #[test]
    fn only_the_policy_of_the_calling_thread_changes() {
        let policy = thread_schedule_policy().unwrap();
        for niceness in getpriority_process(None).unwrap()..20 {
            let check = move || {
                setpriority_process(None, niceness).unwrap();
                schedule_as_batch();
                assert_eq!(thread_schedule_policy(), Ok(if policy == Normal(Other) { Normal(Batch) } else { policy }));
                assert_eq!(getpriority_process(None), Ok(niceness));
            };
            std::thread::spawn(check).join().unwrap();
        }
        assert_eq!(thread_schedule_policy(), Ok(policy));
    }
}

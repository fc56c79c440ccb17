//! A set of small numbers that knows each member's rank.

#[derive(Clone, Default)]
pub struct BitSet(Vec<u64>);

impl BitSet {
    pub fn of(values: &[u32]) -> Self {
        let mut words = vec![0u64; values.iter().copied().max().map_or(0, |most| most as usize / 64 + 1)];
        values.iter().for_each(|&value| words[value as usize / 64] |= 1 << (value % 64));
        Self(words)
    }

    #[inline]
    pub fn insert(&mut self, value: u32) {
        let word = value as usize / 64;
        if word >= self.0.len() {
            self.0.resize((word + 1).next_power_of_two(), 0);
        }
        self.0[word] |= 1 << (value % 64);
    }

    pub fn contains(&self, value: u32) -> bool {
        self.0.get(value as usize / 64).is_some_and(|word| word >> (value % 64) & 1 == 1)
    }

    /// The members in ascending order.
    pub fn iter(&self) -> impl Iterator<Item = u32> {
        self.0.iter().zip(0u32..).flat_map(|(&word, index)| {
            let rests = std::iter::successors(Some(word), |rest| Some(rest & rest.wrapping_sub(1)));
            rests.take_while(|&rest| rest != 0).map(move |rest| index * 64 + rest.trailing_zeros())
        })
    }

    pub fn ranked(self) -> RankSet {
        let mut words: Vec<_> = self.0.into_iter().map(|word| (word, word.count_ones())).collect();
        let mut total = 0;
        for (_, count) in &mut words {
            total += std::mem::replace(count, total);
        }
        RankSet(words)
    }
}

/// Each word of a [`BitSet`], with the number of members before it.
pub struct RankSet(Vec<(u64, u32)>);

impl RankSet {
    /// How many members are below `member`.
    #[inline]
    pub fn rank(&self, member: u32) -> u32 {
        let (word, before) = self.0[member as usize / 64];
        before + (word & ((1 << (member % 64)) - 1)).count_ones()
    }
}

//! Misspelt and rare labels, and fits that go wrong.

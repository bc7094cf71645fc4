"""Panel data: histories in named states, which need not end at a finding."""

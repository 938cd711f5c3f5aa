"""The paper's own methods: SCA for ES and MS, the conventional RIS and half duplex."""

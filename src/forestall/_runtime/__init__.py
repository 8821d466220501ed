"""How calls are traced, batched, differentiated and run. Only this package reads jaxprs."""

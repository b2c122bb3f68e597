"""Sorting messages with a pretrained text encoder, loaded by name: pip install transformers

The messages are made up for this example, and model-labelled.
"""

from transformers import AutoModel, AutoTokenizer

import torch_bls

NAME = "sentence-transformers/all-MiniLM-L6-v2"
MESSAGES = {
    "billing": [
        "I was charged twice this month.",
        "Where can I download my invoice?",
        "My card was declined at checkout.",
        "Please refund my last payment.",
    ],
    "delivery": [
        "My parcel has not arrived.",
        "Can you ship to another address?",
        "The tracking page has not changed for a week.",
        "The courier left the box in the rain.",
    ],
    "account": [
        "I forgot my password.",
        "How do I change my email address?",
        "The sign-in code never comes.",
        "Please delete my profile.",
    ],
}

tokenizer, encoder = AutoTokenizer.from_pretrained(NAME), AutoModel.from_pretrained(NAME)
texts, labels = zip(*((text, label) for label in MESSAGES for text in MESSAGES[label]), strict=True)
model = torch_bls.fit((tokenizer(texts, padding=True), labels), features=encoder, seed=0)

questions = ["Why is my bill so high?", "When will my order get here?", "I cannot log in."]
for question, label in zip(questions, model.predict(tokenizer(questions)), strict=True):
    print(f"{label:<10}{question}")

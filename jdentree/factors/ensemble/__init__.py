"""The ensemble: a mixture of bagged density trees and of neural experts that boosted trees correct."""
